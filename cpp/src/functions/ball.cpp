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
    write_distances(batch);
    turn_into_depths(batch);
  }

  bool linearize(const Batch& batch) const override {
    write_distances(batch);
    for (int j = 0; j < size_; ++j) {
      for (int i = 0; i < batch.size(); ++i) {
        const double distance = batch.value(i, 0);
        // At the very centre every direction leads out: this takes the first axis.
        batch.slope(i, 0, j) = distance > 0
                                   ? (center_.at(batch, i)[j] - batch.input(i, j)) / distance
                               : j == 0 ? -1
                                        : 0;
      }
    }
    turn_into_depths(batch);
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
  // The points are the inner loops, which the compiler can then vectorise.
  void write_distances(const Batch& batch) const {
    for (int i = 0; i < batch.size(); ++i) batch.value(i, 0) = 0;
    for (int j = 0; j < size_; ++j) {
      const auto add = [&](int i, double center) {
        batch.value(i, 0) += (batch.input(i, j) - center) * (batch.input(i, j) - center);
      };
      const double first = center_.rows()[j];
      for (int i = 0; i < batch.size() && center_.is_fixed(); ++i) add(i, first);
      for (int i = 0; i < batch.size() && !center_.is_fixed(); ++i) add(i, center_.at(batch, i)[j]);
    }
    for (int i = 0; i < batch.size(); ++i) batch.value(i, 0) = std::sqrt(batch.value(i, 0));
  }

  void turn_into_depths(const Batch& batch) const {
    const double first = radius_.rows()[0];
    for (int i = 0; i < batch.size(); ++i)
      batch.value(i, 0) = (radius_.is_fixed() ? first : *radius_.at(batch, i)) - batch.value(i, 0);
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
