#include "kernels/constraints/deviations.hpp"
#include "kernels/constraints/step_metric.hpp"

namespace d3roc::D3ROC_ISA {
namespace {

template <class S>
class Sized final : public ConstraintPasses {
 public:
  explicit Sized(Workspace<double>& w) : w_(w), metric_(w) {}

  const double* take_metric() override { return metric_.take(); }
  int condense(int t, const double* gradient, double* row) const override {
    return metric_.template condense<false>(t, gradient, row);
  }
  int condense_path(int t, const Series<double>& gradients, double* row) const override {
    return metric_.template condense<true>(t - 1, gradients[t - 1], row, &gradients);
  }
  const Series<double>& follow(const double* y) override {
    return metric_.template follow<false>(y);
  }
  bool keeps_limits() const override { return metric_.keeps_limits(); }
  const Series<double>& follow_within_limits(const double* y) override {
    return metric_.template follow<true>(y);
  }
  double write_feed_forward(Series<double>& feed_forward) const override {
    return metric_.write_feed_forward(feed_forward);
  }
  void find_deviations(Iterate<double>& path, const Series<double>& quantiles, int rows,
                       RowValues& along, bool keeps_gains) override {
    Deviations<S>(w_, path).find(quantiles[0], rows, along, keeps_gains);
  }

 private:
  Workspace<double>& w_;
  StepMetric<S> metric_;
};

}  // namespace

std::unique_ptr<ConstraintPasses> make_constraint_passes(Workspace<double>& workspace) {
  return make_sized<ConstraintPasses, Sized>(workspace);
}

}  // namespace d3roc::D3ROC_ISA
