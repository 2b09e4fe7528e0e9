// Tells a load, which the commands can cancel, from commands that have no effect.
//
// It is a second Kalman filter, in which the plant gets
//
//   command + load - loss * (command - the command at the start of the test)
//
// with an unknown load and an unknown loss for each control. A loss of one means that changes of
// the command do nothing: the robot is held, or the actuator is jammed, saturated or overridden.
#pragma once

#include <cstdint>
#include <vector>

#include "estimation/kalman.hpp"

namespace d3roc::detail {

/// What a step shows of the robot: a measurement with the filter's verdicts, or else a state.
struct StepEvidence {
  Interval& interval;
  const double* last_parameters;
  Excitation given;
  const double* measurement;
  const Track* track;
  const double* x;
  const double* covariance;  ///< of x, or null
};

enum class Effect : std::uint8_t {
  kUnknown,
  kShown,
  kNone,
  kNoneOfLate,  ///< it is being tested again
};

struct EffectTestState {
  /// Whether no constant load and loss explain what it has seen.
  bool misfits() const;

  Gaussian belief;  ///< its extra variables are the loads, and then the losses
  std::vector<double> first_commands;
  std::vector<double> scales;  ///< of each reading's innovations
  int age = 0;
  int outliers = 0;
};

class EffectTest {
 public:
  explicit EffectTest(Plant& plant);

  EffectTestState make_state() const;
  void start(const Gaussian& belief, const double* acting, EffectTestState& state) const;
  void update(const StepEvidence& evidence, EffectTestState& state);
  /// Unknown until that control's commands have changed enough.
  Effect effect_of(int control, const EffectTestState& state) const;

 private:
  struct Linearized {
    int reading;
    const double* slope;
    const double* prompt_slope;
    double sigma;
  };

  const double* disturbed(const double* acting, const EffectTestState& state);
  void predict(const Excitation& given, EffectTestState& state);
  void take(const Linearized& linearized, bool has_jumped, EffectTestState& state);

  Plant& plant_;
  const Layout& layout_;
  int first_load_;
  int first_loss_;
  std::vector<double> acting_;
  std::vector<double> point_;
  std::vector<double> errors_;
  std::vector<double> axis_;
};

}  // namespace d3roc::detail
