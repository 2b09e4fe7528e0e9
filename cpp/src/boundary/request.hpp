// What an engine is asked to solve. The pointers are borrowed for the call.
#pragma once

#include <limits>

#include "d3roc/solver.hpp"

namespace d3roc::detail {

class History;

/// (e' P e) / 2 + p' e at the end of the horizon, for e = the solver's state - center.
struct TerminalCost {
  std::vector<double> weights;  ///< P
  std::vector<double> slope;    ///< p
  std::vector<double> center;
};

/// The caller's part, which defines the objective.
struct Task {
  const double* x0 = nullptr;
  const double* reference = nullptr;    ///< or null for the cost's own goal
  const double* u_reference = nullptr;  ///< or null for the cost's own u_ref
  const Conditions* conditions = nullptr;
  const Belief* belief = nullptr;  ///< for its hidden states
  const PredictedCovariance* outlook = nullptr;
  /// If positive, the horizon ends early, after this many stages.
  int stages = 0;
  /// Leaves the noise gradient out, whatever the settings say.
  bool freeze_noise = false;
  /// Since the last command, in steps. The first may differ from that by so many rate limits.
  double elapsed = 1;
  const TerminalCost* terminal = nullptr;  ///< beside the cost's own
  /// Lowers the noise where the margins do not fit, even if the noise gradient is left out.
  bool must_fit_margins = false;
  /// (m) each, within the problem's own limits; or both null for those.
  const double* u_min = nullptr;
  const double* u_max = nullptr;
};

/// How the first trajectory of a solve is disturbed.
struct Perturbation {
  double size = 0;  ///< about the share of its cost that this adds; zero for none
  int pattern = 0;  ///< chooses the direction
  /// The controls move through their whole range, even if that adds more.
  bool spans_controls = false;
};

/// The warm start's or the first guess's part. The pointers are those of Start, and may be null.
struct InitialGuess {
  const double* u = nullptr;
  const double* x = nullptr;
  const double* gains = nullptr;
  const double* inner_gains = nullptr;  ///< goes with `gains`; see Plan
  const double* x_init = nullptr;
  Perturbation perturbation = {};
  Safeguard origin = Safeguard::kNone;  ///< for the history
  /// As a controller's last plan is. Small steps from it need no backward pass of their own.
  bool is_near_solution = false;
  /// The solve ends at once if its first step would change the risk by a good share.
  bool gives_up_if_far = false;
  /// The single engine's last trajectory is this guess's, and serves as it is.
  bool is_rolled_out = false;
};

/// The part of the search over theta; see Start.
struct ThetaGoal {
  double kl_bound = 0;
  double objective_to_beat = std::numeric_limits<double>::infinity();
  /// Moves theta to where risk + kl_bound / theta is least. Only for a single theta.
  bool finds_theta = false;
  KnownSpread known = {};
};

/// The optimizer's part.
struct Supervision {
  Clock::time_point deadline = Clock::time_point::max();
  /// One iteration is done whatever the deadline.
  bool must_iterate = false;
  History* history = nullptr;
  /// Tells the solves of one step from those of the next.
  unsigned step = 0;
};

struct Request {
  Task task = {};
  InitialGuess guess = {};
  ThetaGoal search = {};
  Supervision supervision = {};
};

}  // namespace d3roc::detail
