// The depth to which some states enter a circle or a sphere. It is negative outside.
#include <cmath>

#include "functions/kinds.hpp"

namespace d3roc::detail {
namespace {

class Ball final : public Function {
 public:
  Ball(const std::vector<int>& states, StageData center, StageData radius, Parameters parameters)
      : Function(1, states, std::move(parameters)),
        size_(static_cast<int>(states.size())),
        center_(std::move(center)),
        radius_(std::move(radius)) {}

  void evaluate(const Batch& batch) const override {
    write_negated_squares(batch);
    const auto to_depth = [&](int i, double radius) {
      batch.value(i, 0) = radius - std::sqrt(-batch.value(i, 0));
    };
    if (!batch.ignores_negatives())
      return radius_.for_each_point(batch,
                                    [&](int i, const double* radius) { to_depth(i, *radius); });
    radius_.for_each_point(batch, [&](int i, const double* radius) {
      const bool is_outside = batch.value(i, 0) <= -*radius * *radius;
      if (!is_outside) to_depth(i, *radius);
    });
  }

  bool linearize(const Batch& batch) const override {
    write_negated_squares(batch);
    for (int i = 0; i < batch.size(); ++i) {
      const double distance = std::sqrt(-batch.value(i, 0));
      const double* const center = center_.at(batch, i);
      batch.value(i, 0) = *radius_.at(batch, i) - distance;
      // At the very centre every direction leads out: this takes the first axis.
      for (int j = 0; j < size_; ++j)
        batch.slope(i, 0, j) = distance > 0 ? (center[j] - batch.input(i, j)) / distance
                               : j == 0     ? -1
                                            : 0;
    }
    return true;
  }

  void check_horizon(int horizon) const override { center_.check_horizon(horizon, "center"); }

  // The start, the point and the centre lie on one line.
  bool is_head_on(int stage, const double* parameters, const double* start, const double* /*point*/,
                  const double* gradient) const override {
    const double* const center = center_.at(stage, parameters);
    double along = 0;
    double squared = 0;
    for (int j = 0; j < size_; ++j) {
      along += (start[j] - center[j]) * gradient[j];
      squared += (start[j] - center[j]) * (start[j] - center[j]);
    }
    return along * along >= (1 - 1e-6) * squared;
  }

 private:
  // Of the distances. The points are the inner loops, which the compiler can then vectorise.
  void write_negated_squares(const Batch& batch) const {
    const auto square = [&](int i, int j, const double* center) {
      return (batch.input(i, j) - center[j]) * (batch.input(i, j) - center[j]);
    };
    const int first = size_ > 1 ? 2 : 1;
    center_.for_each_point(batch, [&](int i, const double* center) {
      batch.value(i, 0) = -square(i, 0, center) - (first > 1 ? square(i, 1, center) : 0);
    });
    for (int j = first; j < size_; ++j) {
      center_.for_each_point(
          batch, [&](int i, const double* center) { batch.value(i, 0) -= square(i, j, center); });
    }
  }

  int size_;
  StageData center_;
  StageData radius_;
};

}  // namespace

std::shared_ptr<Function> make_ball(FieldReader& fields, const ModelShape& shape) {
  const std::vector<int> states = checked_states(fields.integers("states"), shape);
  require(!states.empty() && static_cast<int>(states.size()) <= shape.states,
          "an obstacle has too many coordinates, or none");
  require_positive(fields.number("radius"), "radius");
  const std::string name = fields.text("name");
  Parameters parameters;
  const StageData center(fields.numbers("center"), states.size(), parameter_name(name, "center"),
                         parameters, true);
  const StageData radius({fields.number("radius")}, 1, parameter_name(name, "radius"), parameters);
  return std::make_shared<Ball>(states, center, radius, parameters);
}

}  // namespace d3roc::detail
