#include "d3roc/system.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <utility>

#include "boundary/equations.hpp"
#include "boundary/integrator.hpp"
#include "model/correction.hpp"
#include "model/sensors.hpp"
#include "support/checks.hpp"
#include "support/numbers.hpp"

namespace d3roc {
namespace {

using detail::require;

using detail::kInfinity;
constexpr int kMaxDelay = 1000;
constexpr int kMaxHistory = 1000;  // steps, over all the sensors
// A latency that was divided by dt may miss a whole number of steps by this much.
constexpr double kRounding = 1e-9;
// Of its default. A car's equations divide by its length.
constexpr double kShortestLength = 0.01;

bool has_finite(const std::vector<double>& values) {
  return std::any_of(values.begin(), values.end(), [](double each) { return std::isfinite(each); });
}

void complete_ranges(std::vector<double>& lower, std::vector<double>& upper, std::size_t size,
                     const std::string& name) {
  if (lower.empty()) lower.assign(size, -kInfinity);
  if (upper.empty()) upper.assign(size, kInfinity);
  require(lower.size() == size && upper.size() == size,
          name + " needs " + std::to_string(size) + " lower and upper limits");
  require(std::equal(lower.begin(), lower.end(), upper.begin(), std::less()),
          name + " must have each lower limit below its upper one");
}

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
  lower_saturation_.assign(controls(), -kInfinity);
  upper_saturation_.assign(controls(), kInfinity);
  rate_limits_ = upper_saturation_;
  lowest_states_.assign(states(), -kInfinity);
  highest_states_.assign(states(), kInfinity);
  dt_ = noise_->labels().dt;
  if (static_cast<int>(noise_->labels().names.size()) == states() + controls())
    names_ = noise_->labels().names;
}

System System::with_correction(std::shared_ptr<const Correction> correction) const {
  if (correction) detail::require_fit(*correction, *model_);
  System copy = *this;
  copy.correction_ = std::move(correction);
  return copy;
}

System System::with_sensors(Sensors sensors) const {
  detail::complete(sensors, *model_);
  System copy = *this;
  copy.latency_.assign(sensors.size(), 0);
  copy.longest_latency_.assign(sensors.size(), 0);
  copy.sensors_ = std::move(sensors);
  return copy;
}

System System::with_latency(std::vector<double> steps, std::vector<int> longest) const {
  if (longest.empty()) longest.resize(steps.size());
  require(steps.size() == latency_.size() && longest.size() == steps.size(),
          "latency needs one entry a sensor");
  const char* const range = "latency must be from 0 to 1000 steps, summed over the sensors";
  for (std::size_t i = 0; i < steps.size(); ++i) {
    require(steps[i] >= 0 && steps[i] <= kMaxHistory && longest[i] <= kMaxHistory, range);
    if (std::abs(steps[i] - std::round(steps[i])) < kRounding) steps[i] = std::round(steps[i]);
    longest[i] = std::max(longest[i], static_cast<int>(std::ceil(steps[i])));
  }
  require(std::accumulate(longest.begin(), longest.end(), 0) <= kMaxHistory, range);
  System copy = *this;
  copy.latency_ = std::move(steps);
  copy.longest_latency_ = std::move(longest);
  return copy;
}

bool System::has_late_sensors() const {
  return std::accumulate(longest_latency_.begin(), longest_latency_.end(), 0) > 0;
}

System System::with_saturation(std::vector<double> lower, std::vector<double> upper) const {
  complete_ranges(lower, upper, controls(), "saturation");
  System copy = *this;
  copy.lower_saturation_ = std::move(lower);
  copy.upper_saturation_ = std::move(upper);
  return copy;
}

System System::with_rate_limits(std::vector<double> most) const {
  if (most.empty()) most.assign(controls(), kInfinity);
  require(static_cast<int>(most.size()) == controls(), "rate_limits needs one entry a control");
  for (const double each : most) require(each > 0, "rate_limits must be positive");
  System copy = *this;
  copy.rate_limits_ = std::move(most);
  return copy;
}

bool System::limits_commands() const {
  return has_finite(lower_saturation_) || has_finite(upper_saturation_) || has_finite(rate_limits_);
}

void System::limit_command(const double* before, double steps, double* command) const {
  for (int j = 0; j < controls(); ++j) {
    command[j] = std::clamp(command[j], lower_saturation_[j], upper_saturation_[j]);
    if (!before || std::isinf(rate_limits_[j])) continue;
    const double most = steps * rate_limits_[j];
    command[j] = std::clamp(command[j], before[j] - most, before[j] + most);
  }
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

System System::with_state_ranges(std::vector<double> lower, std::vector<double> upper) const {
  complete_ranges(lower, upper, states(), "state_ranges");
  System copy = *this;
  copy.lowest_states_ = std::move(lower);
  copy.highest_states_ = std::move(upper);
  return copy;
}

bool System::has_state_ranges() const {
  return has_finite(lowest_states_) || has_finite(highest_states_);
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
