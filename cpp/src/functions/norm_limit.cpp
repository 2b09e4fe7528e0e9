// |v - center| - limit, for some of the states and controls v.
//
// A second row is the far side of the ball. It never binds by itself, but without it a margin that
// is wider than the ball would seem to fit beyond the centre.
#include <cmath>

#include "functions/kinds.hpp"

namespace d3roc::detail {
namespace {

class NormLimit final : public Function {
 public:
  NormLimit(const std::vector<int>& inputs, StageData center, StageData limit,
            Parameters parameters)
      : Function(2, inputs, std::move(parameters)),
        size_(static_cast<int>(inputs.size())),
        center_(std::move(center)),
        limit_(std::move(limit)) {}

  void evaluate(const Batch& batch) const override {
    for (int i = 0; i < batch.size(); ++i) {
      const double length = norm(batch, i);
      batch.value(i, 0) = length - *limit_.at(batch, i);
      batch.value(i, 1) = -length - *limit_.at(batch, i);
    }
  }

  bool linearize(const Batch& batch) const override {
    evaluate(batch);
    for (int i = 0; i < batch.size(); ++i) {
      const double length = norm(batch, i);
      for (int j = 0; j < size_; ++j) {
        // At the centre any direction is a subgradient, and none would mean no margin.
        batch.slope(i, 0, j) = length != 0 ? offset(batch, i, j) / length : j == 0 ? 1 : 0;
        batch.slope(i, 1, j) = -batch.slope(i, 0, j);
      }
    }
    return true;
  }

  bool has_curvature() const override { return true; }

  // The norm curves across its direction, and not along it.
  void write_curvature(const Batch& batch, const double* multipliers,
                       double* hessian) const override {
    const double length = norm(batch, 0);
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j < size_; ++j) {
        const double along = offset(batch, 0, i) * offset(batch, 0, j) / (length * length);
        *hessian++ = length > 0 ? multipliers[0] * ((i == j ? 1 : 0) - along) / length : 0;
      }
    }
  }

  void check_horizon(int horizon) const override {
    center_.check_horizon(horizon, "center");
    limit_.check_horizon(horizon, "limit");
  }

  bool is_convex() const override { return true; }

 private:
  double offset(const Batch& batch, int i, int j) const {
    return batch.input(i, j) - center_.at(batch, i)[j];
  }

  // Of one number it keeps the sign, so that both rows are smooth.
  double norm(const Batch& batch, int i) const {
    if (size_ == 1) return offset(batch, i, 0);
    double square = 0;
    for (int j = 0; j < size_; ++j) square += offset(batch, i, j) * offset(batch, i, j);
    return std::sqrt(square);
  }

  int size_;
  StageData center_;
  StageData limit_;
};

}  // namespace

std::shared_ptr<Function> make_norm_limit(FieldReader& fields, const ModelShape& /*shape*/) {
  const std::vector<int> inputs = fields.integers("inputs");
  const std::string name = fields.text("name");
  require_positive(fields.number("limit"), "limit");
  Parameters parameters;
  const StageData center(fields.numbers("center"), inputs.size(), parameter_name(name, "center"),
                         parameters, true);
  const StageData limit({fields.number("limit")}, 1, parameter_name(name, "limit"), parameters);
  return std::make_shared<NormLimit>(inputs, center, limit, parameters);
}

}  // namespace d3roc::detail
