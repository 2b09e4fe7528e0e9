// The warm-started model-predictive controller.
#pragma once

#include <atomic>
#include <limits>
#include <memory>
#include <vector>

#include "d3roc/solver.hpp"

namespace d3roc {

struct ControllerSettings {
  /// The radius d of the KL ball over one horizon. Zero gives iLQG.
  double kl_bound = 0;
  /// Seconds that a step may take.
  double deadline = std::numeric_limits<double>::infinity();
  SolverSettings solver = {50, 1e-5, true};
};

/// After construction a step allocates nothing. Separate controllers may run in parallel and share
/// a problem. A call that overlaps another on the same controller throws std::runtime_error.
class Controller {
 public:
  Controller(std::shared_ptr<const Problem> problem, const ControllerSettings& settings);

  /// Plans from state `x` (n), searching theta by bracketing. `reference` is (horizon + 1, n), or
  /// null for the cost's own goal. The result is valid until the next call. A step that throws, or
  /// whose plan is not ok, leaves no trace.
  const Plan& step(const double* x, const double* reference = nullptr);
  /// Forgets the warm start.
  void reset();

  // `step` in three parts, for a search of the caller's own.

  /// Returns a theta of about the right size, or zero if there is nothing to search.
  double begin(const double* x, const double* reference = nullptr);
  /// Writes risk + d / theta for each theta, infinite where it failed, and keeps the best plan.
  /// Returns false when the deadline leaves no time for another call.
  bool evaluate(const double* thetas, int count, double* objectives);
  const Plan& finish();

  const Problem& problem() const { return solver_.problem(); }
  /// The last plan that was ok; before any, one that is not ok.
  const Plan& last_plan() const { return previous_; }
  /// Continues from `plan` as if this controller had just returned it.
  void restore(const Plan& plan);

 private:
  class Exclusive;

  double start_step(const double* x, const double* reference);
  bool try_thetas(const double* thetas, int count, double* objectives);
  const Plan& end_step();
  void shift_previous_plan();
  double first_theta();
  void search_by_bracketing(double theta);
  void resume_best();
  void try_smaller_thetas();
  void follow_previous_plan();
  bool has_time() const;

  ControllerSettings settings_;
  Solver solver_;
  std::atomic<bool> busy_{false};
  Plan previous_;

  // The step in progress.
  bool in_step_ = false;
  bool ran_out_of_time_ = false;
  Start start_;
  std::vector<double> state_;
  std::vector<double> reference_;
  Plan guess_;
  Plan best_;
  double best_score_ = 0;
  double smallest_theta_ = 0;
  Status failure_ = Status::kNumericalError;
  Clock::duration iteration_time_{};
};

}  // namespace d3roc
