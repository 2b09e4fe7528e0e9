// One search for the least risk + d / theta: it solves candidates and keeps the best plan.
#pragma once

#include "control/optimizer.hpp"

namespace d3roc::detail {

class ThetaSearch {
 public:
  explicit ThetaSearch(Optimizer& optimizer);

  /// Forgets everything. Solves start from the best plan, and before there is one as `request`
  /// says.
  void restart(const Request& request);
  /// The same, but the best plan stays.
  void take_request(const Request& request) { request_ = request; }
  /// Takes the plain iLQG plan that was written to `best()` as the one to start from. Returns a
  /// theta of about the right size, whatever the cost's units; or zero if the search is over.
  double adopt_neutral();
  /// Writes the objectives, infinite where a solve failed. False once the time is up.
  bool evaluate(const double* thetas, int count, double* objectives);
  /// One solve that finds theta by itself: from the best plan's, and without one from `theta`.
  void find_theta(double theta);

  /// Whether that has converged, and its plan is still the best.
  bool has_found_theta() const { return has_found_theta_; }
  Solution& best() { return best_; }
  /// Why the last solve that failed did so; kConverged if none has.
  Status failure() const { return failure_; }

 private:
  Request from_best() const;
  void keep(const Result& result, int lane);

  Optimizer& optimizer_;
  Request request_;
  Solution best_;
  Status failure_ = Status::kConverged;
  bool has_found_theta_ = false;
};

/// A theta of about the right size for a problem of this risk-neutral risk; zero if there is none.
double theta_scale(double kl_bound, double risk);

}  // namespace d3roc::detail
