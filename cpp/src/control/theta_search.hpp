// One search for the least risk + d / theta: it solves candidates and keeps the best plan.
#pragma once

#include "control/bracket.hpp"
#include "control/optimizer.hpp"

namespace d3roc::detail {

class ThetaSearch {
 public:
  explicit ThetaSearch(Optimizer& optimizer);

  /// Forgets everything. Candidates start from the best plan, and before there is one as `request`
  /// says.
  void restart(const Request& request);
  /// Takes the risk-neutral plan that was written to `best()` as the first candidate. Returns a
  /// theta of about the right size, whatever the cost's units; or zero if none is wanted.
  double adopt_neutral();
  /// Writes the objectives, infinite where a solve failed. False once the time is up.
  bool evaluate(const double* thetas, int count, double* objectives);
  /// If nothing was evaluated, one solve finds theta by itself, starting from `theta`. Else, or if
  /// that stalls, the minimum is bracketed.
  void refine(double theta);
  /// Makes sure that the best plan is solved to the end, and is no saddle.
  void settle();

  Plan& best() { return best_; }
  /// The objective, raised if the plan has not converged.
  double score() const { return score_; }
  bool has_tried() const { return has_tried_; }
  /// Why the last candidate that failed did so.
  Status failure() const { return failure_; }

 private:
  int solve_some(Request request, const double* thetas, int count, double* objectives);
  /// Tries smaller thetas while the best plan is a stalled one. Returns whether it no longer is.
  bool back_away();
  double objective_of(const Outcome& outcome) const;

  Optimizer& optimizer_;
  Request request_;
  Bracket bracket_;
  Plan best_;
  double score_ = 0;
  bool is_concave_ = false;
  bool has_moved_ = false;  ///< from where the search started
  bool has_tried_ = false;
  Status failure_ = Status::kNumericalError;
};

/// A theta of about the right size for a problem of this risk-neutral risk; zero if there is none.
double theta_scale(double kl_bound, double risk);

}  // namespace d3roc::detail
