// The plant: its dynamics, noise, sensors and actuators, with no task.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "d3roc/correction.hpp"
#include "d3roc/model.hpp"
#include "d3roc/noise.hpp"
#include "d3roc/sensors.hpp"

namespace d3roc {

/// Immutable. The constructor and the `with_` methods, which return copies, throw
/// std::invalid_argument, naming the part that does not fit.
class System {
 public:
  System(std::shared_ptr<const Model> model, std::shared_ptr<const Noise> noise);

  /// Terms that are added to the model. Null removes them.
  System with_correction(std::shared_ptr<const Correction> correction) const;
  /// They are prompt, until `with_latency`.
  System with_sensors(Sensors sensors) const;
  /// (k): the age in steps at which each sensor's readings arrive, which need not be a whole
  /// number. `longest` (k, or empty) makes room for readings that bring a greater age of their own.
  /// Each step of room is one more state of the filter.
  System with_latency(std::vector<double> steps, std::vector<int> longest = {}) const;
  System with_actuators(Actuators actuators) const;
  /// (m) each, or empty: the actuators clip their commands to these. A problem keeps within them.
  System with_saturation(std::vector<double> lower, std::vector<double> upper) const;
  /// (m), or empty: the most by which the actuators let a command change in a step, before any lag.
  /// A problem keeps within that too.
  System with_rate_limits(std::vector<double> most) const;
  /// (m): the steps after which each control's command acts.
  System with_delays(std::vector<int> delays) const;
  /// The filter estimates these. Those of a built-in model become step parameters.
  System with_varying(std::vector<Varying> parameters) const;
  /// (n) each, or empty: where the states have been seen. When the filter starts without a state,
  /// it keeps each one within these until the readings show clearly that it is not.
  System with_state_ranges(std::vector<double> lower, std::vector<double> upper) const;
  /// (m): the command that is taken to have been sent before the first step.
  System with_nominal_command(std::vector<double> command) const;
  /// The seconds that a step lasts. It is only a label: the core counts time in steps.
  System with_dt(double dt) const;
  /// Of the states, and then of the controls.
  System with_names(std::vector<std::string> names) const;

  const Model& model() const { return *model_; }
  const Noise& noise() const { return *noise_; }
  const std::shared_ptr<const Model>& shared_model() const { return model_; }
  const std::shared_ptr<const Noise>& shared_noise() const { return noise_; }
  /// Null if there is none.
  const std::shared_ptr<const Correction>& correction() const { return correction_; }
  int states() const { return model_->shape().states; }
  int controls() const { return model_->shape().controls; }
  /// Of size zero if there are none.
  const Sensors& sensors() const { return sensors_; }
  const std::vector<double>& latency() const { return latency_; }
  /// (k): the age of the oldest reading that the filter can use.
  const std::vector<int>& longest_latency() const { return longest_latency_; }
  bool has_late_sensors() const;
  /// With an entry for each control in each part.
  const Actuators& actuators() const { return actuators_; }
  /// These three are infinite where there is no limit.
  const std::vector<double>& lower_saturation() const { return lower_saturation_; }
  const std::vector<double>& upper_saturation() const { return upper_saturation_; }
  const std::vector<double>& rate_limits() const { return rate_limits_; }
  bool limits_commands() const;
  /// Makes `command` (m) what the saturation and the rate limits let through in this many steps.
  /// `before` (m) is what they let through last, or null if that is not known.
  void limit_command(const double* before, double steps, double* command) const;
  const std::vector<int>& delays() const { return delays_; }
  int longest_delay() const { return longest_delay_; }
  const std::vector<Varying>& varying() const { return varying_; }
  /// These two are infinite where there is no range.
  const std::vector<double>& lowest_states() const { return lowest_states_; }
  const std::vector<double>& highest_states() const { return highest_states_; }
  bool has_state_ranges() const;
  /// Empty if none was given. A problem then takes its cost's u_ref, and a filter by itself zero.
  const std::vector<double>& nominal_command() const { return nominal_command_; }
  /// These two are by default the noise's labels, and so may be zero and empty.
  double dt() const { return dt_; }
  const std::vector<std::string>& names() const { return names_; }

 private:
  std::shared_ptr<const Model> model_;
  std::shared_ptr<const Noise> noise_;
  std::shared_ptr<const Correction> correction_;
  Sensors sensors_;
  std::vector<double> latency_;
  std::vector<int> longest_latency_;
  Actuators actuators_;
  std::vector<double> lower_saturation_;
  std::vector<double> upper_saturation_;
  std::vector<double> rate_limits_;
  std::vector<int> delays_;
  int longest_delay_ = 0;
  std::vector<Varying> varying_;
  std::vector<double> lowest_states_;
  std::vector<double> highest_states_;
  std::vector<double> nominal_command_;
  double dt_ = 0;
  std::vector<std::string> names_;
};

}  // namespace d3roc
