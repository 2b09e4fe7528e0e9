// What a controller knows at a step: the state, the commands sent, the disturbance and the noise's
// size.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "d3roc/observation.hpp"
#include "estimation/anti_windup.hpp"
#include "estimation/filter.hpp"
#include "estimation/known_state.hpp"

namespace d3roc::detail {

/// All that a planner needs to know of the robot.
struct Estimate {
  Belief belief;
  Conditions conditions;
  Faults faults = {};
  InnovationSize innovations = {};
};

/// What an estimator carries from step to step.
struct EstimatorState {
  enum class Known : std::uint8_t { kNothing, kCommands, kAll };

  Known known = Known::kNothing;
  Estimate estimate;
  std::vector<double> command;  ///< sent on that estimate
  FilterState filter;
  /// Where the filter is to start at the next reading, if `has_start`.
  bool has_start = false;
  std::vector<double> start = {};
  std::vector<double> start_covariance = {};
  std::optional<AntiWindupState> anti_windup = {};
  int outliers_in_a_row = 0;  ///< steps in a row at which a given state was an outlier
};

class StateEstimator {
 public:
  StateEstimator(const Loop& loop, bool adapts);

  /// Leaves no trace until `commit`, so a step that fails changes nothing. `hint` (n), which may be
  /// null, is where the robot is expected to be: the best guess at what no sensor has shown yet.
  const Estimate& update(const Observation& observation, const double* hint);
  void commit(const double* command);
  /// A new guess changes nothing of what the actuators were sent or the sensors read.
  void reset(bool has_guess, bool keeps_start = false);
  void start_at(const double* x, const double* covariance);

  const Loop& loop() const { return loop_; }
  const EstimatorState& state() const { return last_; }
  /// From a state of this same problem.
  void restore(const EstimatorState& state) { last_ = state; }
  /// From what a plan of this problem assumed.
  void restore(const Plan& plan);
  /// The other's problem has the same sizes.
  void take_over_from(const StateEstimator& other);

 private:
  void check(const Observation& observation);
  void follow_commands(const Observation& observation);
  Excitation excitation_of(const Observation& observation) const;
  void follow_known_state(const Observation& observation);
  void filter(const Observation& observation, const double* hint);
  void guard(const Observation& observation, const Symptoms& symptoms, Gaussian& belief);
  Symptoms symptoms_of_filter(const Observation& observation);
  bool count_outlier(bool is_outlier);
  void write_parameters();
  bool has_same_states(const StateEstimator& other) const;
  Excitation last_excitation() const;

  Loop loop_;
  Layout layout_;
  bool adapts_;
  Conditions nominal_;
  KnownState known_state_;
  std::unique_ptr<Filter> filter_;
  std::unique_ptr<AntiWindup> anti_windup_;  ///< null if nothing is estimated
  EstimatorState last_;
  Estimate now_;
  FilterState filtered_;
  std::optional<AntiWindupState> guarded_;
  int outliers_in_a_row_ = 0;
  std::optional<Gaussian> known_;  ///< what KnownState has, as a filter would
  Gaussian given_;                 ///< to check a covariance
  Interval interval_;
  std::vector<double> acting_;  ///< the commands that reach the actuators now
  std::vector<double> passed_;  ///< the latest command, as far as their limits let it through
};

}  // namespace d3roc::detail
