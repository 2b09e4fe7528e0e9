#include "control/planner.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/stability.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

// The rest of a deadline is for handing the plan back, and for iterations that run long.
constexpr double kPlannedShare = 0.9;
// A cost this many times the last plan's risk means that the state or the task has jumped.
constexpr double kJump = 4;
// An obstructed plan whose cost has changed by this share is obstructed elsewhere.
constexpr double kElsewhere = 0.25;
// Steps for which one measurement of the worst case's spread serves, unless its load moves.
constexpr int kLifeOfSpread = 10;

// The optimizer is given the online margins at each step.
std::optional<double> fixed(std::optional<double> margin) {
  return margin == kOnlineMargin ? std::nullopt : margin;
}

SolverSettings for_optimizer(SolverSettings settings) {
  settings.margin = fixed(settings.margin);
  return settings;
}

// A search that starts within its tolerance needs only one backward pass. Near breakdown, a start
// that is too high would cost several.
//
// Theta has a trend while the plan's error decays, which the worst case's shift follows. As far as
// its spread uses up the bound, theta only jitters about a mean.
double extrapolate_theta(const Solution& plan, const Plan& before, double kl_bound) {
  constexpr double kMomentum = 0.6;
  constexpr double kJitter = 0.05;  // a change that is mostly the noise's, and no trend
  constexpr double kMostGrowth = 0.5;
  constexpr double kSmoothing = 0.4;
  if (plan.best_theta == 0 || !before.ok || before.theta == 0) return plan.best_theta;
  const double growth = plan.best_theta / before.theta - 1;
  if (!(std::abs(growth) < kMostGrowth)) return plan.best_theta;
  const double trust = growth * growth / (growth * growth + kJitter * kJitter);
  const double trend = kMomentum * trust * growth * plan.best_theta;
  const double to_mean =
      before.next_theta > 0 ? kSmoothing * (before.next_theta - plan.best_theta) : 0;
  const double share = std::min(plan.known.spread / kl_bound, 1.0);
  return plan.best_theta + trend + share * share * (to_mean - trend);
}

}  // namespace

Planner::Planner(const Problem& problem, const ControllerSettings& settings)
    : settings_(settings),
      points_(problem),
      optimizer_(points_.problem(), for_optimizer(settings.solver), settings.kl_bound,
                 settings.kl_bound > 0, adapts(settings)),
      follower_(points_.problem(), optimizer_.layout()),
      chances_(problem, optimizer_.layout(), has_online_margin(settings)),
      first_guess_(optimizer_),
      search_(optimizer_),
      alternative_(optimizer_),
      previous_(make_solution(problem)),
      reference_(previous_.x),
      u_reference_(previous_.u),
      shifted_(previous_) {
  u_init_.reserve(previous_.u.size());
  x_init_.reserve(previous_.x.size());
}

void Planner::reset(const double* u_init, const double* x_init) {
  const std::size_t controls = u_init ? previous_.u.size() : 0;
  const std::size_t states = x_init ? previous_.x.size() : 0;
  require_finite(u_init, controls, "u_init");
  require_finite(x_init, states, "x_init");
  u_init_.assign(u_init, u_init + controls);
  x_init_.assign(x_init, x_init + states);
  memory_.stagnation = {};
  chances_.reset();
  if (!u_init && !x_init) {
    memory_.place = {};
    points_.forget();
  }
  previous_.ok = is_in_step_ = memory_.is_searching = false;
}

void Planner::restore(const Plan& plan) {
  if (plan.ok) take_over(plan, previous_);
  previous_.ok = plan.ok;
  final_belief().is_known = false;
  chances_.drop_predictions();
  recall({{}, false, plan.known_spread, plan.place});
}

void Planner::recall(const PlannerMemory& memory) {
  memory_ = memory;
  if (memory.is_searching) first_guess_.begin_search();
}

void Planner::take_over_from(const Planner& other, const Estimate& estimate) {
  restore(other.previous_);
  previous_.conditions = estimate.conditions;
  previous_.belief = estimate.belief;
  recall(other.memory_);
  points_.restore(other.points_.given());
  chances_.take_over_from(other.chances_);
  first_guess_.take_over_from(other.first_guess_);
  u_init_.assign(other.u_init_.begin(), other.u_init_.end());
  x_init_.assign(other.x_init_.begin(), other.x_init_.end());
  if (settings_.kl_bound == 0) previous_.theta = 0;
  history().reserve(other.optimizer_.history().capacity());
}

void Planner::set_margin(std::optional<double> margin) {
  optimizer_.set_margin(fixed(margin));
  settings_.solver.margin = margin;
  is_in_step_ = false;
}

void Planner::start_clock() {
  constexpr double kForever = 1e6;  // seconds
  is_in_step_ = false;
  request_ = {};
  if (settings_.deadline >= kForever) return;
  request_.supervision.deadline =
      Clock::now() + std::chrono::duration_cast<Clock::duration>(
                         std::chrono::duration<double>(kPlannedShare * settings_.deadline));
}

double Planner::begin(const Estimate& estimate, const Observation& inputs) {
  optimizer_.use_margins(inputs.margins);
  if (has_online_margin(settings_))
    chances_.set_margins(estimate.innovations, inputs.margins, optimizer_);
  request_.task = {estimate.belief.x.data(),
                   copy_finite(inputs.reference, reference_, "reference"),
                   copy_finite(inputs.u_reference, u_reference_, "u_reference"),
                   &estimate.conditions,
                   &estimate.belief,
                   &optimizer_.outlook()};
  request_.task.elapsed = inputs.elapsed;
  request_.task.must_fit_margins = has_online_margin(settings_);
  faults_ = &estimate.faults;
  place_ = {};
  if (inputs.points) points_.assign(inputs.points, inputs.point_count);
  if (inputs.route) {
    place_ = follower_.guide(*inputs.route, memory_.place, previous_, request_.task,
                             reference_.data(), u_reference_.data());
  }
  has_reference_ = request_.task.reference != nullptr;
  optimizer_.targets().complete(request_.task);
  request_.search.kl_bound = settings_.kl_bound;
  optimizer_.start_afresh();
  theta_ = previous_.ok ? start_warm() : start_cold();
  is_in_step_ = true;
  return theta_;
}

const std::vector<double>* Planner::diverted_reference() const {
  return place_.route != 0 && follower_.is_diverted() ? &reference_ : nullptr;
}

double Planner::closed_loop_radius() const {
  return detail::closed_loop_radius(optimizer_.problem(), previous_,
                                    has_reference_ ? reference_.data() : nullptr);
}

double Planner::start_cold() {
  search_.restart(request_);
  has_shifted_outlook_ = false;
  first_guess_.cancel();
  Request hint = request_;
  hint.guess.u = u_init_.empty() ? nullptr : u_init_.data();
  hint.guess.x_init = x_init_.empty() ? nullptr : x_init_.data();
  hint.search.kl_bound = 0;
  hint.task.freeze_noise = true;
  Solution& neutral = search_.best();
  if (hint.guess.u && !hint.guess.x_init && polish())
    return neutral.theta > 0 ? neutral.theta : search_.adopt_neutral();

  optimizer_.predict_covariance(request_.task, {hint.guess.x_init, hint.guess.u});
  if (hint.guess.u || hint.guess.x_init) {
    optimizer_.solve(first_guess_.follow_hint(hint, neutral), 0, neutral);
    if (is_stuck(neutral)) first_guess_.begin_escape(neutral.obstruction, 0);
  }
  if (!neutral.ok) first_guess_.begin_search();
  first_guess_.resume(request_, neutral);
  if (neutral.ok && optimizer_.has_filter() && optimizer_.has_time(request_)) {
    // Only now is it known where the sensors will be read.
    optimizer_.predict_covariance(request_.task, {neutral.x.data(), neutral.u.data()});
    Request again = following(request_, neutral);
    again.search = {};
    again.task.freeze_noise = true;
    optimizer_.solve(again, 0, neutral);
  }
  return search_.adopt_neutral();
}

// Commands that are nearly a solution need no safeguard and no risk-neutral solve, and they already
// show where the sensors will be read. False if they are not.
bool Planner::polish() {
  // One command that is held throughout is no plan, and to try it would only cost a pass.
  const bool is_held =
      std::equal(u_init_.begin() + optimizer_.layout().m, u_init_.end(), u_init_.begin());
  if (is_held || optimizer_.settings().max_iterations == 0) return false;
  Request hint = request_;
  hint.guess.u = u_init_.data();
  hint.guess.is_near_solution = hint.guess.gives_up_if_far = true;
  hint.task.freeze_noise = settings_.kl_bound == 0;
  Solution& plan = search_.best();
  const double cost = optimizer_.single().roll_out(hint);
  if (!std::isfinite(cost)) return false;
  optimizer_.last().extract(0, plan);
  optimizer_.predict_covariance(hint.task,
                                {plan.x.data(), hint.guess.u, optimizer_.single().linearize()});
  hint.guess.is_rolled_out = true;
  const double theta = theta_scale(settings_.kl_bound, cost);
  hint.task.freeze_noise = theta == 0;
  search_.restart(hint);
  theta > 0 ? search_.find_theta(theta) : optimizer_.solve(hint, 0, plan);
  const bool is_near = plan.status == Status::kConverged && !is_stuck(plan);
  if (is_near) {
    search_.take_request(request_);
  } else {
    search_.restart(request_);
    optimizer_.grant_iteration();
  }
  return is_near;
}

double Planner::start_warm() {
  shift(previous_, request_.task.elapsed, shifted_);
  has_shifted_outlook_ = optimizer_.follow_covariance(request_.task, previous_,
                                                      {shifted_.x.data(), shifted_.u.data()});
  request_ = following(request_, shifted_);
  request_.guess.is_near_solution = true;
  // A margin that wide magnifies each ripple of the variance, and a plan that chased them would
  // chatter. A noise that is constant has no gradient that would be worth its time.
  request_.task.freeze_noise =
      previous_.margin_is_too_wide || optimizer_.has_constant_noise_along(shifted_);
  request_.search.known = memory_.known;
  if (++request_.search.known.age >= kLifeOfSpread) request_.search.known = {};
  search_.restart(request_);
  if (!memory_.is_searching) first_guess_.cancel();

  if (previous_.theta > 0) return previous_.next_theta > 0 ? previous_.next_theta : previous_.theta;
  if (const double theta = theta_scale(settings_.kl_bound, previous_.risk); theta > 0) return theta;
  const double zero = 0;
  double objective = 0;
  search_.evaluate(&zero, 1, &objective);
  return settings_.kl_bound > 0 ? search_.adopt_neutral() : 0;
}

void Planner::refine() {
  if (theta_ > 0 && !search_.has_found_theta() && optimizer_.has_time(request_))
    search_.find_theta(theta_);
}

const Plan& Planner::finish() {
  is_in_step_ = false;
  Solution& plan = search_.best();
  const bool broke_down = search_.failure() == Status::kBreakdown;
  if (!plan.ok && search_.failure() != Status::kNumericalError) {
    refine();
    if (broke_down) plan.fallback = Fallback::kSmallerTheta;
  }
  const Stagnation stagnation = look_for_trap(plan);
  if (previous_.ok && first_guess_.is_pending()) try_other_starts(plan);

  if (!plan.ok) {
    follow_previous_plan();
  } else if (optimizer_.was_cut_short()) {
    plan.status = Status::kDeadline;
  } else if (plan.theta == 0 && broke_down) {
    plan.fallback = Fallback::kSmallerTheta;
  }
  describe_task(request_.task, plan);
  optimizer_.hand_over_outlook(plan);
  plan.place = place_;
  plan.faults = *faults_;
  plan.has_shifted_outlook = has_shifted_outlook_;
  plan.next_theta = extrapolate_theta(plan, previous_, settings_.kl_bound);
  if (!plan.ok) return plan;
  optimizer_.covariance_predictor().commit();
  // A wide margin that was learned is one that the noise needs.
  if (has_online_margin(settings_))
    plan.margin_is_too_wide = plan.margin_is_too_wide && plan.chances.is_never_met;
  chances_.commit(plan, previous_.ok ? shifted_.x.data() : nullptr);
  if (place_.route != 0) memory_.place = place_;
  memory_.stagnation = stagnation;
  memory_.known = plan.known_spread = plan.known;
  memory_.is_searching = first_guess_.is_pending();
  std::swap(previous_, plan);
  return previous_;
}

// Begins a search for another start where the warm one may be trapped. A plan may be obstructed for
// good reason, such as a wall before its goal, so the escapes come at doubling intervals.
Stagnation Planner::look_for_trap(const Solution& plan) {
  Stagnation now = memory_.stagnation;
  const bool is_obstructed = is_stuck(plan);
  const bool is_new = plan.obstruction > now.obstruction ||
                      std::abs(plan.cost - now.cost) > kElsewhere * std::abs(now.cost);
  if (is_obstructed && is_new) now = {plan.obstruction, plan.cost, 0};
  if (is_obstructed && now.steps < std::numeric_limits<int>::max()) ++now.steps;
  // A detour has compared both sides already, and its references jump when it begins.
  const bool is_guided =
      place_.route != 0 && follower_.is_diverted() && plan.obstruction < Obstruction::kBreach;
  if (!previous_.ok ||
      (plan.ok && (optimizer_.is_convex() || first_guess_.is_pending() || is_guided)))
    return now;

  const bool has_jumped = plan.cost - previous_.risk > (kJump - 1) * std::abs(previous_.risk);
  if (!plan.ok || has_jumped) {
    first_guess_.begin_search();
  } else if (is_obstructed && (now.steps & (now.steps - 1)) == 0) {
    first_guess_.begin_escape(plan.obstruction, std::ilogb(now.steps));
  }
  return now;
}

void Planner::try_other_starts(Solution& plan) {
  // A plan that needed no iteration leaves the step's one to this search.
  if (plan.iterations == 0) optimizer_.grant_iteration();
  if (!optimizer_.has_time(request_)) return;
  request_.search.known = {};
  alternative_.restart(request_);
  Solution& other = alternative_.best();
  if (plan.ok) other = plan;
  if (!first_guess_.resume(request_, other)) return;
  if (const double theta = alternative_.adopt_neutral(); theta > 0)
    alternative_.find_theta(plan.ok && plan.theta > 0 ? plan.theta : theta);
  if (!is_better(other, plan, plan.theta > 0 ? settings_.kl_bound : 0)) return;
  std::swap(plan, other);
  plan.fallback = Fallback::kSafeguard;
}

void Planner::follow_previous_plan() {
  Solution& plan = search_.best();
  const double cost = optimizer_.single().roll_out(request_);
  optimizer_.last().extract(0, plan);
  clear(plan);
  if (std::isfinite(cost)) static_cast<Outcome&>(plan) = optimizer_.single().find_breach();
  plan.ok = previous_.ok && std::isfinite(cost);
  plan.theta = previous_.ok ? previous_.theta : 0;
  plan.status = search_.failure();
  plan.cost = cost;
  optimizer_.describe_constraints(plan);
  if (plan.ok && previous_.probability) plan.probability = std::numeric_limits<double>::quiet_NaN();
  if (!previous_.ok) return;
  plan.fallback = Fallback::kPreviousPlan;
  plan.gains = shifted_.gains;
  plan.inner_gains = shifted_.inner_gains;
}

}  // namespace d3roc::detail
