#include "kernels/constraints/constrained_step.hpp"
#include "kernels/policy/propagation.hpp"

namespace d3roc::D3ROC_ISA {
namespace {

template <class S>
class Sized final : public PolicyPasses {
 public:
  Sized(Workspace<double>& w, const detail::Setup& setup) : propagation_(w) {
    constexpr double kMostControls = 2000;
    if (w.layout.is_constrained || 1.0 * w.horizon * w.m <= kMostControls)
      constrained_ = std::make_unique<ConstrainedStep<S>>(w, setup, propagation_);
  }

  double shift_divergence() override { return propagation_.shift_divergence(); }
  double spread_divergence(double spread_premium) override {
    return propagation_.spread_divergence(spread_premium);
  }
  void forget_constraints() override { constrained_->forget(); }
  ConstrainedResult constrain(double scale, bool measures_curvature) override {
    return constrained_->solve(scale, measures_curvature);
  }
  bool can_step_jointly() const override { return constrained_ != nullptr; }
  int curvature_size() const override { return constrained_->curvature_size(); }
  double constraint_merit(const Trajectory<double>& path) override {
    return constrained_->merit(path);
  }
  void report(detail::Result& result) override { constrained_->report(result); }

 private:
  Propagation<S> propagation_;
  std::unique_ptr<ConstrainedStep<S>> constrained_;
};

}  // namespace

std::unique_ptr<PolicyPasses> make_policy_passes(Workspace<double>& workspace,
                                                 const detail::Setup& setup) {
  return make_sized<PolicyPasses, Sized>(workspace, setup);
}

}  // namespace d3roc::D3ROC_ISA
