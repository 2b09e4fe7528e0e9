// The cost of a trajectory, as a sum of terms.
#pragma once

#include <vector>

#include "d3roc/tape.hpp"

namespace d3roc {

/// (e' Q e + v' R v) / 2 at each stage and e' Qf e / 2 at the end, for e = x - goal (angles
/// wrapped) and v = u - u_ref.
struct QuadraticCost {
  std::vector<double> q;           ///< (n, n), or (horizon, n, n)
  std::vector<double> r;           ///< (m, m), or (horizon, m, m)
  std::vector<double> qf;          ///< (n, n)
  std::vector<double> goal = {};   ///< (n), or empty for zero
  std::vector<double> u_ref = {};  ///< (m), or empty for zero

  /// Throws std::invalid_argument unless the sizes fit, Q and Qf are positive semi-definite and R
  /// is positive definite.
  void validate(int states, int controls) const;
};

/// weight / 2 times the squared distance by which one state leaves [lower, upper].
struct StateLimit {
  int state = 0;
  double lower = 0;
  double upper = 0;
  double weight = 0;
};

/// weight / 2 times the squared depth to which the given states enter a ball.
struct Obstacle {
  std::vector<int> states;
  std::vector<double> center;  ///< (states), or a path (horizon + 1, states)
  double radius = 0;
  double weight = 0;
};

/// A general cost. Each tape takes (x, u, reference) or (x, u, reference, u_reference); the
/// terminal ones ignore the controls. An expansion gives the gradient and the Hessian over (x, u).
/// Either pair may be empty. Angles and quaternions count by whichever of their forms is nearest
/// the reference, or, where a tape does not read that, costs least.
struct TapeCost {
  Tape stage;
  Tape stage_expansion;
  Tape terminal;
  Tape terminal_expansion;
  std::vector<double> goal;    ///< (n): the reference when a step gives none
  Parameters parameters = {};  ///< if there are any, they are the tapes' fifth input
};

/// v' W v / 2 at each stage, for v = u - the command before it.
struct ChangeCost {
  std::vector<double> weights;  ///< (m, m)
};

struct Cost {
  std::vector<QuadraticCost> quadratics = {};
  std::vector<StateLimit> limits = {};
  std::vector<Obstacle> obstacles = {};
  std::vector<TapeCost> tapes = {};
  std::vector<ChangeCost> changes = {};
};

}  // namespace d3roc
