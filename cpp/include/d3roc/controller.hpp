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

namespace detail {
class Planner;
}

/// After construction a step allocates nothing. Separate controllers may run in parallel and share
/// a problem. A call that overlaps another on the same controller throws std::runtime_error.
class Controller {
 public:
  Controller(std::shared_ptr<const Problem> problem, const ControllerSettings& settings);
  Controller(const Controller&) = delete;
  Controller& operator=(const Controller&) = delete;
  ~Controller();

  /// Plans from state `x` (n), searching theta by bracketing. `reference` (horizon + 1, n) and
  /// `u_reference` (horizon, m) replace the cost's own goal and u_ref. The result is valid until
  /// the next call. A step that throws, or whose plan is not ok, leaves no trace.
  const Plan& step(const double* x, const double* reference = nullptr,
                   const double* u_reference = nullptr);
  /// Forgets the warm start. The next step starts near the controls (horizon, m) and the states
  /// (horizon + 1, n) that are given here, which need not be a rollout.
  void reset(const double* u_init = nullptr, const double* x_init = nullptr);

  // `step` in parts, for a search of the caller's own.

  /// Returns a theta of about the right size, or zero if there is nothing to search.
  double begin(const double* x, const double* reference = nullptr,
               const double* u_reference = nullptr);
  /// Writes risk + d / theta for each theta, infinite where it failed, and keeps the best plan.
  /// Returns false when the deadline leaves no time for another call.
  bool evaluate(const double* thetas, int count, double* objectives);
  /// Brackets on from what was evaluated, unless that already pins the minimum down.
  void refine();
  const Plan& finish();

  const Problem& problem() const { return *problem_; }
  /// The last plan that was ok; before any, one that is not ok.
  const Plan& last_plan() const;
  /// Continues from `plan` as if this controller had just returned it.
  void restore(const Plan& plan);

 private:
  std::shared_ptr<const Problem> problem_;
  std::unique_ptr<detail::Planner> planner_;
  std::atomic<bool> busy_{false};
};

}  // namespace d3roc
