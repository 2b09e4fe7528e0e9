#include "d3roc/system.hpp"

#include <algorithm>
#include <utility>

#include "boundary/equations.hpp"
#include "boundary/integrator.hpp"
#include "model/sensors.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

using detail::require;

constexpr int kMaxDelay = 1000;
// Of its default. A car's equations divide by its length.
constexpr double kShortestLength = 0.01;

void require_fit(const Noise& noise, const Model& model) {
  const ModelShape& shape = model.shape();
  require(noise.size() == model.noise_size(), "noise has " + std::to_string(noise.size()) +
                                                  " components, but the model needs " +
                                                  std::to_string(model.noise_size()));
  const NoiseLabels& labels = noise.labels();
  require(noise.input_extent() <= shape.states + shape.controls &&
              (labels.states == 0 || labels.states == shape.states) &&
              (labels.controls == 0 || labels.controls == shape.controls),
          "noise was learned for a model with other state or control sizes");
  require(labels.frame.empty() || (labels.frame == "world") == (shape.noise_map_columns == 0),
          "noise was learned in the " + labels.frame +
              " frame, which is not the model's; give the model the same noise_frame or noise_map");
}

}  // namespace

System::System(std::shared_ptr<const Model> model, std::shared_ptr<const Noise> noise)
    : model_(std::move(model)), noise_(std::move(noise)) {
  require(model_ && noise_, "model and noise must not be null");
  require_fit(*noise_, *model_);
  detail::require_fitting_rates(*model_);
  detail::complete(actuators_, controls());
  delays_.resize(controls());
  dt_ = noise_->labels().dt;
  if (static_cast<int>(noise_->labels().names.size()) == states() + controls())
    names_ = noise_->labels().names;
}

System System::with_sensors(Sensors sensors) const {
  detail::complete(sensors, *model_);
  System copy = *this;
  copy.sensors_ = std::move(sensors);
  return copy;
}

System System::with_actuators(Actuators actuators) const {
  detail::complete(actuators, controls());
  System copy = *this;
  copy.actuators_ = std::move(actuators);
  return copy;
}

System System::with_delays(std::vector<int> delays) const {
  require(static_cast<int>(delays.size()) == controls(), "delay_steps needs one entry a control");
  for (const int delay : delays) {
    require(delay >= 0 && delay <= kMaxDelay,
            "delay_steps must be less than the horizon, and from 0 to 1000");
  }
  System copy = *this;
  copy.longest_delay_ = *std::max_element(delays.begin(), delays.end());
  copy.delays_ = std::move(delays);
  return copy;
}

System System::with_varying(std::vector<Varying> parameters) const {
  const detail::Equations& equations = detail::Equations::of(*model_);
  std::vector<std::string> names;
  for (Varying& each : parameters) {
    names.push_back(each.name);
    if (equations.kind == detail::Equations::kCar)
      each.lower = std::max(each.lower, kShortestLength * equations.length);
  }
  System copy = *this;
  copy.model_ = with_step_parameters(model_, names);
  detail::validate(parameters, *copy.model_);
  copy.varying_ = std::move(parameters);
  return copy;
}

System System::with_nominal_command(std::vector<double> command) const {
  if (!command.empty()) detail::require_size(command, controls(), "nominal_command");
  System copy = *this;
  copy.nominal_command_ = std::move(command);
  return copy;
}

System System::with_dt(double dt) const {
  if (dt != 0) detail::require_positive(dt, "dt");
  System copy = *this;
  copy.dt_ = dt;
  return copy;
}

System System::with_names(std::vector<std::string> names) const {
  require(names.empty() || static_cast<int>(names.size()) == states() + controls(),
          "names must be those of the states, and then of the controls");
  System copy = *this;
  copy.names_ = std::move(names);
  return copy;
}

}  // namespace d3roc
