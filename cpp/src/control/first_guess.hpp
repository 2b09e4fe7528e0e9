// A plain iLQG plan from nothing, from the user's hint, or from beside a plan that is stuck.
#pragma once

#include "control/guessed_path.hpp"
#include "control/optimizer.hpp"
#include "control/sidestep.hpp"

namespace d3roc::detail {

/// No one guess suits all plants: constant controls let an unstable one fall over, and feedback
/// about a point is blind to what that point's Jacobians lack. So each of a few is solved, and the
/// best result is perturbed, in case it is a saddle, a flat spot or a poor local minimum.
///
/// A search that meets the deadline stops where it is, and the next step resumes it.
class FirstGuess {
 public:
  explicit FirstGuess(Optimizer& optimizer);

  void begin_search();
  /// Only the ways past a polygon, and the perturbations. Each `round` has its own.
  void begin_escape(Obstruction obstruction, int round);
  void cancel() { progress_ = {}; }
  bool is_pending() const { return progress_.guess != Guess::kNone; }
  /// Goes on while there is time. If `best` is ok it competes. Returns whether it was replaced.
  bool resume(const Request& request, Solution& best);
  /// Carries a search over from another problem of the same sizes.
  void take_over_from(const FirstGuess& other);

  /// The policy to start from when the request has `u` or `x_init`. If it is not the request's
  /// own, it lies in `memory`.
  Request follow_hint(const Request& request, Plan& memory);

 private:
  /// In the order in which they are tried.
  enum class Guess : std::uint8_t {
    kStayPut,
    kGrown,
    kOpenLoop,
    kHeadForGoal,
    kMidRange,
    kHolding,  ///< these two only if all the others left the model's domain
    kConstant,
    kPassLeft,  ///< of a polygon
    kPassRight,
    kSmallPerturbation,
    kLargePerturbation,
    kWithoutDetour,  ///< the incumbent itself; only in an escape
    kNone,
  };

  struct Progress {
    Guess guess = Guess::kNone;
    int halvings = 0;         ///< of the horizon
    bool is_opening = false;  ///< the very first guess, which is for the whole horizon
    bool stays_near = false;  ///< no large perturbation is wanted
    bool minima_differ = false;
    int pattern = 0;
    int perturbations = 0;  ///< the large ones at this horizon
    int misses = 0;         ///< of those, in a row
    int iterations = 0;     ///< spent on a candidate that is not finished
    int shorter_stages = 0;
  };

  bool solve(Request request, const Solution& incumbent);
  bool compete(Solution& incumbent);
  void advance(bool has_won, const Solution& incumbent);
  bool prepare(Request& request, const Solution& incumbent);
  bool prepare_inside_domain(Request& request);
  bool prepare_to_pass(Request& request, const Solution& incumbent);
  double shoot(Request request, Plan& policy);

  Optimizer& optimizer_;
  const Problem& problem_;
  Progress progress_;
  GuessedPath guess_;
  Sidestep sidestep_;
  Solution candidate_;
  // The best plans for two horizons in a row, while the horizon grows.
  Solution shorter_;
  Solution longer_;
};

}  // namespace d3roc::detail
