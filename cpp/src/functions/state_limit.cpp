// lower <= one state <= upper, as a row for each side that is finite at any stage.
#include <cmath>

#include "functions/kinds.hpp"
#include "kernels/simd/trigonometry.hpp"

namespace d3roc::detail {
namespace {

int has_bound(const StageData& side) {
  const auto is_finite = [](double bound) { return std::isfinite(bound); };
  return std::any_of(side.rows().begin(), side.rows().end(), is_finite) ? 1 : 0;
}

/// An angle counts by its form that is nearest the middle of its limits. A part of a quaternion
/// counts by the form whose scalar part, which is then the last input, is not negative.
class StateLimit final : public Function {
 public:
  struct Geometry {
    bool is_angle;
    bool is_of_quaternion;
  };

  StateLimit(std::vector<int> inputs, Geometry geometry, StageData lower, StageData upper,
             Parameters parameters)
      : Function(has_bound(lower) + has_bound(upper), std::move(inputs), std::move(parameters)),
        geometry_(geometry),
        has_lower_(has_bound(lower) > 0),
        lower_(std::move(lower)),
        upper_(std::move(upper)) {}

  void evaluate(const Batch& batch) const override {
    const bool is_plain = lower_.is_fixed() && upper_.is_fixed() && !geometry_.is_angle &&
                          !geometry_.is_of_quaternion;
    for (int row = 0; row < rows(); ++row) {
      const double side = side_of(row);
      const StageData& bound = side < 0 ? lower_ : upper_;
      const double first = bound.rows()[0];
      for (int i = 0; i < batch.size() && is_plain; ++i)
        batch.value(i, row) = side * (batch.input(i, 0) - first);
      for (int i = 0; i < batch.size() && !is_plain; ++i)
        batch.value(i, row) = side * (limited_form(batch, i) - *bound.at(batch, i));
    }
  }

  bool linearize(const Batch& batch) const override {
    evaluate(batch);
    for (int row = 0; row < rows(); ++row) {
      for (int i = 0; i < batch.size(); ++i) batch.slope(i, row, 0) = side_of(row) * sign(batch, i);
      for (int i = 0; i < batch.size() && inputs().size() > 1; ++i) batch.slope(i, row, 1) = 0;
    }
    return true;
  }

  void check_horizon(int horizon) const override {
    for (const int count : {lower_.stages(), upper_.stages()}) {
      if (count == 1 || count == horizon || count == horizon + 1) continue;
      require(false, "a state's limits need one row, or " + std::to_string(horizon + 1) +
                         ": one for each stage and for the end");
    }
  }

  bool is_convex() const override { return true; }

 private:
  double side_of(int row) const { return row == 0 && has_lower_ ? -1 : 1; }

  double sign(const Batch& batch, int i) const {
    const int last = static_cast<int>(inputs().size()) - 1;
    return geometry_.is_of_quaternion && batch.input(i, last) < 0 ? -1 : 1;
  }

  double limited_form(const Batch& batch, int i) const {
    const double state = batch.input(i, 0);
    if (!geometry_.is_angle) return sign(batch, i) * state;
    const double middle = 0.5 * (*lower_.at(batch, i) + *upper_.at(batch, i));
    return std::isfinite(middle) ? middle + baseline::wrap_angle(state - middle) : state;
  }

  Geometry geometry_;
  bool has_lower_;
  StageData lower_;
  StageData upper_;
};

}  // namespace

std::shared_ptr<Function> make_state_limit(FieldReader& fields, const ModelShape& shape) {
  std::vector<int> inputs = checked_states({fields.integer("state")}, shape);
  const auto has_state = [&](const auto& states) {
    return std::count(states.begin(), states.end(), inputs[0]) > 0;
  };
  StateLimit::Geometry geometry{has_state(shape.angles), false};
  for (const auto& parts : shape.quaternions) {
    if (!has_state(parts)) continue;
    geometry.is_of_quaternion = true;
    if (parts[0] != inputs[0]) inputs.push_back(parts[0]);
  }
  Parameters parameters;
  const StageData lower(fields.numbers("lower"), 1, fields.text("lower_name"), parameters);
  const StageData upper(fields.numbers("upper"), 1, fields.text("upper_name"), parameters);
  for (int t = 0; t < std::max(lower.stages(), upper.stages()); ++t) {
    const double least = *lower.at(t, parameters.values.data());
    const double most = *upper.at(t, parameters.values.data());
    require(least <= most && least < baseline::kInfinity && most > -baseline::kInfinity,
            "a state's lower limit must not be above its upper one");
  }
  return std::make_shared<StateLimit>(inputs, geometry, lower, upper, parameters);
}

}  // namespace d3roc::detail
