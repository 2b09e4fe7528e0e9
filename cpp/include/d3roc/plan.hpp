// The result of a solve or a control step.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <vector>

#include "d3roc/belief.hpp"
#include "d3roc/faults.hpp"

namespace d3roc {

enum class Status : std::uint8_t {
  kConverged,       ///< no step lowers the objective by more than the tolerance
  kMaxIterations,   ///< still improving when the iterations ran out
  kStalled,         ///< no step improves the plan, though its gradient promises one
  kDeadline,        ///< another iteration would not have fitted
  kBreakdown,       ///< theta is too large: the risk is infinite
  kNumericalError,  ///< the model, the cost or the noise gave NaN or overflowed
  kInfeasible,      ///< no plan meets the constraints; this one breaks them least
};

enum class Fallback : std::uint8_t {
  kNone,
  kSmallerTheta,  ///< every theta of the search failed; a smaller one did not
  kPreviousPlan,  ///< no solve worked; this is the last plan's feedback policy, one step on
  kSafeguard,     ///< the warm start was trapped; this plan came from another start
};

struct Outcome {
  double theta = 0;
  /// Entropic risk of the policy, under the dynamics and the cost expanded along its trajectory or
  /// along an earlier iterate of its solve.
  double risk = std::numeric_limits<double>::infinity();
  int iterations = 0;
  Status status = Status::kNumericalError;
  /// The plan is finite, within the limits and a true rollout.
  bool ok = false;
  /// Of the trajectory itself, without noise.
  double cost = std::numeric_limits<double>::infinity();
  /// The greatest h of any constraint, at the stages that a control can still move; or zero.
  double violation = 0;
  /// Which constraint is broken most and where, or else which margin is; -1 if all are met.
  int violated_constraint = -1;
  int violated_stage = -1;
};

/// What a plan assumes besides the state. c is the size of the noise.
struct Conditions {
  std::vector<double> disturbance;  ///< (c): the persistent part b of the noise, now
  std::vector<double> noise_scale;  ///< (c): its standard deviations, as multiples of the fitted
  std::vector<double> commands;     ///< (Problem::commands(), m): those sent last, oldest first
  std::vector<double> parameters;   ///< (horizon + 1, Problem::parameters().size())
  /// (c) each, for `Controller::restore`: the variance of b's error over that of e, and the last e.
  std::vector<double> uncertainty;
  std::vector<double> innovation;
};

/// What the search over theta carries to the next step: the part of the worst case's divergence
/// that its covariance made when that was last measured, and theta times the noise's cost then.
struct KnownSpread {
  double load = 0;
  double spread = 0;
  int age = 0;  ///< in steps
};

/// Where a robot is on a path.
struct Place {
  std::uint64_t route = 0;  ///< `Route::id`; zero if there is no path
  double progress = 0;
};

/// The policy u[t] + gains[t] (state - x[t]).
struct Plan : Outcome {
  std::vector<double> x;      ///< (horizon + 1, n)
  std::vector<double> u;      ///< (horizon, m)
  std::vector<double> gains;  ///< (horizon, m, n)
  /// risk + d / theta, plus a penalty if a constraint or its margin is broken.
  double objective = std::numeric_limits<double>::infinity();
  Fallback fallback = Fallback::kNone;
  Conditions conditions = {};
  /// (horizon, m, .): the policy's further gains: on the hidden states, the commands sent and the
  /// disturbance.
  std::vector<double> inner_gains = {};
  /// The least with which a chance constraint is met, at the stages that a control can still move.
  std::optional<double> probability = {};
  /// A margin that the task cannot meet, or one of over ten standard deviations, shapes this plan.
  bool margin_is_too_wide = false;
  /// What the plan starts from, and how it expects that to develop.
  Belief belief = {};
  Outlook outlook = {};
  KnownSpread known_spread = {};
  Place place = {};
  double elapsed = 1;  ///< as its step was told
  /// What the estimator finds wrong at this step. The status does not show it.
  Faults faults = {};
  /// The standard deviations by which each of `Problem::constraint_terms` is tightened.
  std::vector<double> margins = {};
  /// The outlook is the last plan's, a step on, so it was linearised along earlier plans. A problem
  /// with constraints never has that, and `forecast` does not rely on it.
  bool has_shifted_outlook = false;
  double next_theta = 0;  ///< where the next step's search starts; zero for `theta` itself
};

}  // namespace d3roc
