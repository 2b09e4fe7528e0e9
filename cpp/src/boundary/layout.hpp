// Where things lie in the solver's vectors.
//
//   z      = (x, hidden, commands, u)   a stage's point
//   state  = (x, hidden, commands)      of size n
//   value  = (x, hidden, commands, b)   what the value function depends on, of size n + k
//   s      = (x, hidden, b, p)          what a filter estimates
//
// The hidden states are the actuators that lag, and then the offsets that drift. The commands are
// those sent last, oldest first.
//
// b, the persistent part of the noise, is no part of z: no control moves it, so its nominal path is
// known in advance. Nor is p, the parameters that vary: a plan takes their estimates as given.
//
// After s, a filter keeps the history of its late sensors, which no belief or plan sees.
#pragma once

#include <cstddef>
#include <vector>

#include "boundary/loop.hpp"

namespace d3roc::detail {

/// How one control's command reaches the model. A slot is a position in z, or -1.
struct Drive {
  /// The actuator's output, where it still has this `share` of its state in z.
  template <class T>
  __attribute__((always_inline)) T follow(const T* z, const T& command, double share) const {
    return lag_slot < 0 ? command : command + share * (z[lag_slot] - command);
  }
  /// What the model gets of that.
  template <class T>
  __attribute__((always_inline)) T effect(const T* z, const T& command, double share) const {
    const T lagged = follow(z, command, share);
    return drift_slot < 0 ? gain * lagged + offset : gain * lagged + offset + z[drift_slot];
  }

  /// The same over this many steps, for a lag in steps.
  Drive lasting(double steps, double lag) const;

  double gain = 1;
  double offset = 0;
  int lag_slot = -1;
  int drift_slot = -1;
  double decay = 0;       ///< the share of its state that the actuator has left after a step
  double mean_share = 0;  ///< the same on average over the step, which is what the model gets
};

/// An (n, n) matrix for each stage, which is borrowed; or none.
struct StageMatrices {
  const double* at(int t) const { return first ? first + t * stride : nullptr; }

  const double* first = nullptr;
  std::ptrdiff_t stride = 0;
};

struct Layout {
  explicit Layout(const Loop& loop);
  Layout(const Layout&) = delete;
  Layout& operator=(const Layout&) = delete;
  ~Layout();

  /// From a position in the model's own (x, u) to one in z, for the control that acts.
  int acting_slot(int input) const { return input < states ? input : acting[input - states]; }
  /// The same for the command that is sent.
  int command_slot(int input) const { return input < states ? input : input - states + n; }
  /// The gains that a plan has beyond those on x, for each control.
  int inner() const { return n + k - states; }

  /// The size of s, and where p starts in it.
  int estimated() const { return first_varying() + varying; }
  int with_history() const { return estimated() + history; }
  int first_varying() const { return first_command + k; }
  /// From a position in s before that to one in the value's vector.
  int value_slot(int i) const { return i < first_command ? i : i - first_command + n; }

  const Correction* correction;  ///< the system's, or null
  int states;                    ///< of the model
  int m;
  /// One for each control; none if the model gets the commands as they are.
  std::vector<Drive> drives;
  int first_command;  ///< where the hidden states end
  int n;
  /// How many a filter has; zero if there is none. What drifts or varies without sensors has one
  /// for each state.
  int sensors;
  int c;       ///< components of the noise
  int shocks;  ///< columns of the noise that a plan allows for: c, or with a filter its sensors
  std::vector<int> acting;      ///< where the command that acts lies in z, for each control
  int latest;                   ///< where the command before u lies, if one is kept
  std::vector<int> remembered;  ///< the components that have a place in b
  int k;
  int varying;
  int history = 0;
  int parameters;
  int model_parameters;  ///< which come first among those

 private:
  Layout(const Loop& loop, const System& system);
};

}  // namespace d3roc::detail
