// The result of a solve or a control step.
#pragma once

#include <cstdint>
#include <limits>
#include <vector>

namespace d3roc {

enum class Status : std::uint8_t {
  kConverged,       ///< the feed-forward term is within tolerance
  kMaxIterations,   ///< still improving when the iterations ran out
  kStalled,         ///< no step improves the plan, yet the feed-forward term is not small
  kDeadline,        ///< another iteration would not have fitted
  kBreakdown,       ///< theta is too large: the risk is infinite
  kNumericalError,  ///< the model, the cost or the noise gave NaN or overflowed
};

enum class Fallback : std::uint8_t {
  kNone,
  kSmallerTheta,  ///< every theta of the search failed; a smaller one did not
  kPreviousPlan,  ///< no solve worked; this is the last plan's feedback policy, one step on
  kSafeguard,     ///< the search's plan was trapped or gave the task up; this one was made afresh
};

struct Outcome {
  double theta = 0;
  /// Entropic risk of the policy, under the dynamics and the cost expanded along its trajectory.
  double risk = std::numeric_limits<double>::infinity();
  int iterations = 0;
  Status status = Status::kNumericalError;
  /// The plan is finite, within the limits and a true rollout.
  bool ok = false;
  /// Of the trajectory itself, without noise.
  double cost = std::numeric_limits<double>::infinity();
};

/// The policy u[t] + gains[t] (state - x[t]).
struct Plan : Outcome {
  std::vector<double> x;                                       ///< (horizon + 1, n)
  std::vector<double> u;                                       ///< (horizon, m)
  std::vector<double> gains;                                   ///< (horizon, m, n)
  double objective = std::numeric_limits<double>::infinity();  ///< risk + d / theta
  Fallback fallback = Fallback::kNone;
};

}  // namespace d3roc
