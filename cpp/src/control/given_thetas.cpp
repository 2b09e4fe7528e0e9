#include "control/given_thetas.hpp"

#include <algorithm>
#include <utility>

namespace d3roc::detail {

GivenThetas::GivenThetas(Optimizer& optimizer)
    : optimizer_(optimizer),
      first_guess_(optimizer),
      start_(make_solution(optimizer.problem())),
      plan_(start_),
      alternative_(start_) {}

void GivenThetas::solve(const Request& request, const double* thetas, int count, Plan* plans) {
  optimizer_.start_afresh();
  const bool has_hint = request.guess.u || request.guess.x_init || request.guess.gains;
  clear(start_);
  if (!has_hint) {
    first_guess_.begin_search();
    first_guess_.resume(request, start_);
    if (start_.ok) optimizer_.predict_covariance(request.task, {start_.x.data(), start_.u.data()});
  }
  const Request first = has_hint    ? first_guess_.follow_hint(request, start_)
                        : start_.ok ? following(request, start_)
                                    : request;
  for (int done = 0; done < count;) {
    Result results[kMaxLanes];
    const int solved = optimizer_.solve_some(first, thetas + done, count - done, results);
    for (int i = 0; i < solved; ++i) {
      optimizer_.write(results[i], i, 0, plan_);
      const bool is_plain = thetas[done + i] == 0 && start_.ok && !optimizer_.seeks_quiet() &&
                            !optimizer_.has_filter();
      plans[done + i] = is_plain ? start_ : plan_;
    }
    for (int i = 0; i < solved && has_hint; ++i) {
      static_cast<Plan&>(plan_) = plans[done + i];
      static_cast<Diagnosis&>(plan_) = results[i];
      if (is_stuck(plan_) && plan_.obstruction > Obstruction::kDetour) escape(request, plan_);
      plans[done + i] = plan_;
    }
    done += solved;
  }
  const auto is_not_finite = [](const Plan& plan) {
    return plan.status == Status::kNumericalError;
  };
  if (has_hint && optimizer_.settings().max_iterations > 0 &&
      std::all_of(plans, plans + count, is_not_finite)) {
    // The hint may lie outside the model's domain.
    Request unaided = request;
    unaided.guess = {};
    return solve(unaided, thetas, count, plans);
  }
  retry_breakdowns(request, has_hint ? &first : nullptr, thetas, count, plans);
  for (int i = 0; i < count; ++i) {
    describe_task(request.task, plans[i]);
    plans[i].outlook = optimizer_.outlook();
  }
}

void GivenThetas::escape(const Request& request, Solution& plan) {
  alternative_ = plan;
  first_guess_.begin_escape(plan.obstruction, 0);
  if (!first_guess_.resume(request, alternative_)) return;
  if (plan.theta > 0 || optimizer_.seeks_quiet())
    optimizer_.solve(following(request, alternative_), plan.theta, alternative_);
  if (is_better(alternative_, plan, 0)) std::swap(plan, alternative_);
}

// A theta may break down on one trajectory, such as that of a car at rest that cannot steer, and
// not on another.
void GivenThetas::retry_breakdowns(const Request& request, const Request* from_hint,
                                   const double* thetas, int count, Plan* plans) {
  const auto broke = [](const Plan& plan) { return plan.status == Status::kBreakdown; };
  if (optimizer_.is_convex() && !optimizer_.problem().has_limits()) return;
  if (std::none_of(plans, plans + count, broke)) return;
  if (from_hint) optimizer_.solve(*from_hint, 0, alternative_);
  if (from_hint && !alternative_.ok) return;
  const Request second = from_hint ? following(request, alternative_) : request;
  for (int i = 0; i < count; ++i) {
    if (!broke(plans[i])) continue;
    optimizer_.solve(second, thetas[i], plan_);
    if (plan_.ok) plans[i] = plan_;
  }
}

}  // namespace d3roc::detail
