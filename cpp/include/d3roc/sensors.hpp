// What lies between a controller and its model: sensors on the way in, actuators on the way out.
#pragma once

#include <array>
#include <limits>
#include <string>
#include <vector>

#include "d3roc/tape.hpp"

namespace d3roc {

/// k readings y = h(x, u) + noise. A reading is taken before the step's command is sent, so u is
/// what drives the model at that instant: the last command, as far as the actuators have followed.
struct Sensors {
  /// Either the states that are read, or h and its Jacobian (k, n + m) as tapes. Those take x, u
  /// and the model's parameters, of which there may be none.
  std::vector<int> states = {};
  Tape value = {};
  Tape jacobian = {};
  std::vector<double> sigma = {};  ///< (k); zero for an exact sensor
  /// Readings that are angles, or form quaternions. Those of `states` need not be listed.
  std::vector<int> angles = {};
  std::vector<std::array<int, 4>> quaternions = {};
  /// (k): steps between readings, as assumed until they show it. Empty means one.
  std::vector<int> every = {};
  /// Standard deviations beyond which a reading is an outlier. If it is infinite, every reading
  /// is used.
  double gate = 5;

  int size() const { return static_cast<int>(sigma.size()); }
};

/// The model gets gain * (the command, lagged) + offset + a drifting offset. Each part has an entry
/// for each control, or none.
struct Actuators {
  std::vector<double> lags = {};   ///< first-order time constants, in steps
  std::vector<double> drift = {};  ///< the standard deviation of an offset's change in a step
  std::vector<double> gains = {};
  std::vector<double> offsets = {};
};

/// A parameter of the model that the filter estimates, as a random walk from its default value.
/// Costs and constraints that have a parameter of this name get the estimate too.
struct Varying {
  std::string name;
  double drift = 0;  ///< the standard deviation of its change in a step
  double error = 0;  ///< that of the default value
  double lower = -std::numeric_limits<double>::infinity();
  double upper = std::numeric_limits<double>::infinity();
};

}  // namespace d3roc
