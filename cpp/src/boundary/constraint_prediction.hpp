// What a plan says of one constraint, to be compared later with what happened.
#pragma once

#include <limits>

namespace d3roc::detail {

struct ConstraintPrediction {
  // Now, for the row that is nearest to a breach.
  double excess = -std::numeric_limits<double>::infinity();  ///< h, beyond its tolerance
  double excess_deviation = 0;                               ///< zero if the state is exact

  // Ahead, for the row that is nearest to its margin.
  /// The first that a command and the noise both reach. Zero if nothing is predicted.
  int stage = 0;
  double deviation = 0;  ///< of h there
  double tolerance = 0;
  double widest_margin = 0;  ///< along the horizon, in the units of h
  bool meets_margin = false;
  bool meets_last_margin = false;  ///< at the end of the horizon
};

}  // namespace d3roc::detail
