// |v - center| - limit, for some of the states and controls v.
#include <cmath>

#include "functions/kinds.hpp"

namespace d3roc::detail {
namespace {

class NormLimit final : public Function {
 public:
  NormLimit(const std::vector<int>& inputs, StageData center, StageData limit,
            Parameters parameters)
      : Function(1, inputs, std::move(parameters)),
        size_(static_cast<int>(inputs.size())),
        center_(std::move(center)),
        limit_(std::move(limit)) {}

  void evaluate(const Batch& batch) const override {
    for (int i = 0; i < batch.size(); ++i)
      batch.value(i, 0) = norm(batch, i) - *limit_.at(batch, i);
  }

  bool linearize(const Batch& batch) const override {
    evaluate(batch);
    for (int i = 0; i < batch.size(); ++i) {
      const double length = norm(batch, i);
      for (int j = 0; j < size_; ++j)
        batch.slope(i, 0, j) = length > 0 ? offset(batch, i, j) / length : 0;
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

  double norm(const Batch& batch, int i) const {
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
