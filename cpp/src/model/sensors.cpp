#include "model/sensors.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <string>
#include <utility>

#include "kernels/model/interpreter.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

constexpr int kMaxSensors = 1000;

void take_geometry_of_states(Sensors& sensors, const ModelShape& shape) {
  const auto reading_of = [&](int state) {
    const auto found = std::find(sensors.states.begin(), sensors.states.end(), state);
    return found == sensors.states.end() ? -1 : static_cast<int>(found - sensors.states.begin());
  };
  sensors.angles.clear();
  sensors.quaternions.clear();
  for (int i = 0; i < sensors.size(); ++i) {
    if (std::count(shape.angles.begin(), shape.angles.end(), sensors.states[i]) > 0)
      sensors.angles.push_back(i);
  }
  for (std::array<int, 4> parts : shape.quaternions) {
    for (int& part : parts) part = reading_of(part);
    if (std::count(parts.begin(), parts.end(), -1) == 0) sensors.quaternions.push_back(parts);
  }
}

void complete_part(std::vector<double>& part, int controls, double nominal, const char* name) {
  if (part.empty()) part.assign(controls, nominal);
  require_size(part, controls, name);
}

void require_not_negative(const std::vector<double>& values, const char* name) {
  require_finite(values.data(), values.size(), name);
  require(std::all_of(values.begin(), values.end(), [](double value) { return value >= 0; }),
          std::string(name) + " must not be negative");
}

}  // namespace

void complete(Sensors& sensors, const Model& model) {
  const int k = sensors.size();
  const int n = model.shape().states;
  const int m = model.shape().controls;
  require(k > 0 && k <= kMaxSensors, "sensors must have a sigma for each of 1 to 1000 readings");
  require_not_negative(sensors.sigma, "sigma");
  require(sensors.gate >= 1, "gate must be at least 1");
  if (sensors.every.empty()) sensors.every.assign(k, 1);
  require(static_cast<int>(sensors.every.size()) == k &&
              *std::min_element(sensors.every.begin(), sensors.every.end()) >= 1,
          "every must have a positive number of steps for each sensor");
  if (sensors.value.empty()) {
    require(static_cast<int>(sensors.states.size()) == k, "sensors need a state for each sigma");
    for (const int state : sensors.states)
      require(state >= 0 && state < n, "sensors name a state that the model lacks");
    return take_geometry_of_states(sensors, model.shape());
  }
  const bool takes_none = sensors.value.inputs() == 3 && sensors.value.input_sizes()[2] == 0;
  const std::vector<int> inputs{n, m, takes_none ? 0 : model.step_parameters().size()};
  require(sensors.states.empty(), "sensors have either states or a function");
  sensors.value.require_sizes(inputs, {k}, "the sensors' function");
  sensors.jacobian.require_sizes(inputs, {k * (n + m)}, "the sensors' Jacobian");
  std::vector<int> listed = sensors.angles;
  for (const auto& parts : sensors.quaternions)
    listed.insert(listed.end(), parts.begin(), parts.end());
  for (const int reading : listed)
    require(reading >= 0 && reading < k, "angles and quaternions must be among the readings");
}

void complete(Actuators& actuators, int controls) {
  complete_part(actuators.lags, controls, 0, "lags");
  complete_part(actuators.drift, controls, 0, "drift");
  complete_part(actuators.gains, controls, 1, "gains");
  complete_part(actuators.offsets, controls, 0, "offsets");
  require_not_negative(actuators.lags, "lags");
  require_not_negative(actuators.drift, "drift");
}

void validate(const std::vector<Varying>& parameters, const Model& model) {
  const Parameters& own = model.step_parameters();
  for (const Varying& each : parameters) {
    const std::string subject = "the varying parameter '" + each.name + "' ";
    const auto found = std::find(own.names.begin(), own.names.end(), each.name);
    const auto is_twin = [&](const Varying& other) { return other.name == each.name; };
    require(std::count_if(parameters.begin(), parameters.end(), is_twin) == 1,
            subject + "is named twice");
    require(each.drift >= 0 && each.error >= 0 && std::isfinite(each.drift + each.error),
            subject + "needs a drift and an error that are finite and not negative");
    const double nominal = own.values[found - own.names.begin()];
    require(each.lower <= nominal && nominal <= each.upper, subject + "starts outside its limits");
  }
}

Sensors exact_sensors(const Model& model) {
  Sensors sensors;
  sensors.states.resize(model.shape().states);
  std::iota(sensors.states.begin(), sensors.states.end(), 0);
  sensors.sigma.resize(sensors.states.size());
  complete(sensors, model);
  return sensors;
}

SensorFunction::SensorFunction(Sensors sensors, const ModelShape& model)
    : sensors_(std::move(sensors)),
      shape_{sensors_.size(), 0, 0, sensors_.angles, sensors_.quaternions},
      n_(model.states),
      m_(model.controls),
      registers_(std::max(sensors_.value.registers(), sensors_.jacobian.registers())) {}

void SensorFunction::evaluate(const double* point, const double* parameters, double* value,
                              double* jacobian) {
  if (!sensors_.value.empty()) {
    const double* inputs[] = {point, point + n_, parameters};
    baseline::run_tape(sensors_.value, inputs, &value, registers_.data());
    if (jacobian) baseline::run_tape(sensors_.jacobian, inputs, &jacobian, registers_.data());
    return;
  }
  if (jacobian) std::fill_n(jacobian, sensors_.size() * (n_ + m_), 0.0);
  for (int i = 0; i < sensors_.size(); ++i) {
    value[i] = point[sensors_.states[i]];
    if (jacobian) jacobian[i * (n_ + m_) + sensors_.states[i]] = 1;
  }
}

}  // namespace d3roc::detail
