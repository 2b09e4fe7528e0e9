// Checks of sensors and actuators, and the sensors' function.
#pragma once

#include <vector>

#include "d3roc/model.hpp"
#include "d3roc/sensors.hpp"

namespace d3roc::detail {

/// They fill in what was left out, and throw std::invalid_argument for what does not fit.
void complete(Sensors& sensors, const Model& model);
void complete(Actuators& actuators, int controls);
void validate(const std::vector<Varying>& parameters, const Model& model);

/// Exact sensors of all the states.
Sensors exact_sensors(const Model& model);

/// h and its Jacobian, without allocation.
class SensorFunction {
 public:
  /// The sensors must be complete.
  SensorFunction(Sensors sensors, const ModelShape& model);

  const Sensors& sensors() const { return sensors_; }
  /// Of the readings, as if they were states.
  const ModelShape& shape() const { return shape_; }
  /// `point` is (x, u). `jacobian` (k, n + m) may be null.
  void evaluate(const double* point, const double* parameters, double* value, double* jacobian);

 private:
  Sensors sensors_;
  ModelShape shape_;
  int n_;
  int m_;
  std::vector<double> registers_;
};

}  // namespace d3roc::detail
