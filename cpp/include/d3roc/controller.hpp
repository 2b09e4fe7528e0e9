// The warm-started model-predictive controller.
#pragma once

#include <atomic>
#include <limits>
#include <memory>
#include <vector>

#include "d3roc/observation.hpp"
#include "d3roc/path.hpp"
#include "d3roc/solver.hpp"

namespace d3roc {

struct ControllerSettings {
  /// The radius d of the KL ball over one horizon. Zero gives iLQG.
  double kl_bound = 0;
  /// Seconds that a step may take.
  double deadline = std::numeric_limits<double>::infinity();
  SolverSettings solver = {50, 1e-5, true};
  /// Follow the size of the noise online.
  bool adapt = false;
};

/// For a controller's `solver.margin`: each chance constraint learns its own from the plans'
/// prediction errors. That follows the size of the noise too.
inline constexpr double kOnlineMargin = -std::numeric_limits<double>::infinity();

inline bool has_online_margin(const ControllerSettings& settings) {
  return settings.solver.margin == kOnlineMargin;
}

namespace detail {
class Planner;
class StateEstimator;
struct Snapshot;
}  // namespace detail

/// After construction a step allocates nothing. Separate controllers may run in parallel and share
/// a problem. A call that overlaps another on the same controller throws std::runtime_error.
class Controller {
 public:
  Controller(std::shared_ptr<const Problem> problem, const ControllerSettings& settings);
  Controller(const Controller&) = delete;
  Controller& operator=(const Controller&) = delete;
  ~Controller();

  /// Plans from the state x, with the core's own search over theta. The result is valid until the
  /// next call. A step that throws, or whose plan is not ok, leaves no trace.
  const Plan& step(const StepInputs& inputs);
  const Plan& step(const double* x, const double* reference = nullptr) {
    return step(StepInputs{x, reference});
  }
  /// The same, from sensors or an estimate, along a path, or in a loop that keeps no time.
  const Plan& step_from(const Observation& observation);
  /// The filter starts again, from this state (n) and covariance (n, n) before its next reading.
  /// Without a covariance the state is exact. Without this call it finds a start by itself.
  void start_at(const double* state, const double* covariance = nullptr);
  /// Changes the problem, for one of the same sizes, and the settings. The warm start and what is
  /// known of the noise are kept. This allocates, unless only the margin differs. If it throws,
  /// nothing has changed.
  void update(std::shared_ptr<const Problem> problem, const ControllerSettings& settings);
  /// Forgets the warm start and the noise seen so far. The next step starts near the controls
  /// (horizon, m) and the states (horizon + 1, n) that are given here, which need not be a rollout.
  /// With such a guess, the commands that were sent still count for rate limits and the delay, and
  /// the filter carries on.
  void reset(const double* u_init = nullptr, const double* x_init = nullptr);

  // `step` in parts, for a search of the caller's own.

  /// Returns a theta of about the right size, or zero if there is nothing to search.
  double begin(const StepInputs& inputs);
  double begin(const double* x, const double* reference = nullptr) {
    return begin(StepInputs{x, reference});
  }
  double begin_from(const Observation& observation);
  /// Writes risk + d / theta for each theta, infinite where it failed, and keeps the best plan.
  /// Returns false when the deadline leaves no time for another call.
  bool evaluate(const double* thetas, int count, double* objectives);
  /// Moves theta and the plan to the minimum, from the best of what was evaluated.
  void refine();
  const Plan& finish();

  const Problem& problem() const { return *problem_; }
  const std::shared_ptr<const Problem>& shared_problem() const { return problem_; }
  const ControllerSettings& settings() const;
  /// The last plan that was ok; before any, one that is not ok.
  const Plan& last_plan() const;
  /// The spectral radius of the closed loop, linearised where the last step's reference ends, with
  /// no limit or constraint active. Above one, errors grow. NaN if that cannot be judged, as before
  /// the first plan or with a terminal constraint. It allocates.
  double closed_loop_radius() const;
  /// The most steps since the last reset that can have ended beyond a chance constraint. With
  /// exact states that holds for any noise, and otherwise it is the filter's estimate. NaN if there
  /// has been no chance constraint.
  double breach_bound() const;
  /// The first constraint whose fixed margin has clearly been missed more often than its
  /// probability allows; -1 if there is none.
  int constraint_with_narrow_margin() const;
  /// Continues from `plan` as if this controller had just returned it.
  void restore(const Plan& plan);
  /// From now on, keeps up to `capacity` iterations of each step. Zero turns that off. This
  /// allocates, and the steps still do not.
  void keep_history(std::size_t capacity);
  /// Of the last step, one solve after another.
  const std::vector<Iteration>& history() const;

 private:
  friend struct detail::Snapshot;

  double estimate_and_begin(const Observation& observation);
  const Plan& report();

  std::shared_ptr<const Problem> problem_;
  std::unique_ptr<detail::Planner> planner_;
  std::unique_ptr<detail::StateEstimator> estimator_;
  std::atomic<bool> busy_{false};
};

}  // namespace d3roc
