// What a controller knows at a step: the state, the commands sent, the disturbance and the noise's
// size.
#pragma once

#include <cstdint>
#include <vector>

#include "d3roc/controller.hpp"
#include "kernels/model/dynamics.hpp"
#include "kernels/noise/noise_channels.hpp"
#include "model/residual.hpp"

namespace d3roc::detail {

/// All that a planner needs to know of the robot.
struct Belief {
  std::vector<double> x;
  Conditions conditions;
};

/// What an estimator carries from step to step.
struct EstimatorState {
  enum class Known : std::uint8_t { kNothing, kCommands, kAll };

  Known known = Known::kNothing;
  Belief belief;
  std::vector<double> command;  ///< sent on that belief
};

class StateEstimator {
 public:
  StateEstimator(const Problem& problem, bool adapts);

  /// Leaves no trace until `commit`, so a step that fails changes nothing.
  const Belief& update(const StepInputs& inputs);
  const Belief& belief() const { return now_; }
  void commit(const double* command);
  /// A new guess changes nothing of what the actuators were sent, and keeps the commands.
  void reset(bool keeps_commands);

  const EstimatorState& state() const { return last_; }
  /// The state may be of another problem of the same sizes.
  void restore(const EstimatorState& state);
  /// From what a plan of this problem assumed.
  void restore(const Plan& plan);
  void take_over_from(const StateEstimator& other);

 private:
  void shift_commands(const double* applied);
  void learn_noise();
  double* find_noise();

  const Problem& problem_;
  Layout layout_;
  bool adapts_;
  Conditions usual_;
  EstimatorState last_;
  Belief now_;

  baseline::Dynamics<double> dynamics_;
  baseline::NoiseChannels<double> channels_;
  Residual residual_;
  std::vector<double> z_;  ///< of the last step
  std::vector<double> next_;
  std::vector<double> mean_;
  std::vector<double> variance_;
  std::vector<double> slopes_;
};

}  // namespace d3roc::detail
