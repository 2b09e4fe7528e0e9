// A risk-neutral plan from nothing, or from the user's hint.
#pragma once

#include <vector>

#include "control/optimizer.hpp"

namespace d3roc::detail {

/// No one guess suits all plants: constant controls let an unstable one fall over, and feedback
/// about a point is blind to what that point's Jacobians lack. So each of a few is solved, and the
/// best result is shaken, in case it is a saddle or a poor local minimum.
class FirstGuess {
 public:
  explicit FirstGuess(Optimizer& optimizer);

  /// Leaves the best plan in `best`. If that is ok already, it competes.
  void search(const Request& request, Plan& best);
  /// The policy to start from when the request has `u` or `x_init`. It is valid until the next
  /// call.
  Request follow_hint(const Request& request);

 private:
  enum class Guess : std::uint8_t { kGrown, kStayPut, kOpenLoop, kHeadForGoal, kMidRange };

  void try_guess(Guess guess, Request request, Plan& best);
  void try_other_guesses(const Request& request, Plan& best);
  bool prepare(Guess guess, Request& request);
  void stay_put(const Request& request);
  void extend_shorter_plan();
  bool head_for_goal(const Request& request);
  bool take_mid_range(const Request& request);
  void make_continuous(const double* x0);
  double shoot(Request request);

  Optimizer& optimizer_;
  const Problem& problem_;
  std::vector<double> states_;
  std::vector<double> controls_;
  Plan candidate_;
  // The best plans for two horizons in a row, while the horizon grows.
  Plan shorter_;
  Plan longer_;
  int shorter_stages_ = 0;
  bool minima_differ_ = false;
};

}  // namespace d3roc::detail
