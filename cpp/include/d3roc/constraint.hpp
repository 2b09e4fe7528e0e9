// Hard constraints h(x, u) <= 0, which may be asked to hold with a given probability.
#pragma once

#include <variant>

#include "d3roc/cost.hpp"
#include "d3roc/regions.hpp"

namespace d3roc {

/// General constraints. Each tape takes (x, u, parameters, multipliers), where u is the control
/// that acts at the stage. One that reads u does not apply at the end.
struct TapeConstraint {
  int rows = 0;
  Tape value;      ///< (rows)
  Tape jacobian;   ///< (rows, n + m)
  Tape curvature;  ///< (n + m, n + m): the Hessian of multipliers' h
  bool only_at_end = false;
  Parameters parameters = {};
};

struct Constraint {
  /// The weights of limits and obstacles play no part here.
  std::variant<StateLimit, Obstacle, TapeConstraint> term;
  /// With which it must hold at each stage, from 0.5 up. Zero binds the nominal trajectory alone.
  double probability = 0;
};

/// h = 0, for the nominal trajectory. It takes no probability and no margin.
struct Equality {
  TapeConstraint h;
};

/// A Constraint of any kind, for `Problem::with_requirements`.
struct Requirement {
  std::variant<StateLimit, Obstacle, TapeConstraint, StageLimit, Polygon, Equality> term;
  double probability = 0;
};

/// The standard deviations by which a Gaussian must keep clear of a limit, so that every
/// distribution within `kl_bound` of it does so with this probability.
double chance_margin(double probability, double kl_bound);

}  // namespace d3roc
