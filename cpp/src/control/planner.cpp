#include "control/planner.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

// The rest of a deadline is for handing the plan back, and for iterations that run long.
constexpr double kPlannedShare = 0.9;
// A cost this many times the last plan's risk means that the state or the task has jumped.
constexpr double kJump = 4;
// An obstructed plan whose cost has changed by this share is obstructed elsewhere.
constexpr double kElsewhere = 0.25;

// The caller's array may change before the step ends.
const double* keep(const double* values, std::vector<double>& copy, const char* name) {
  if (!values) return nullptr;
  require_finite(values, copy.size(), name);
  std::copy_n(values, copy.size(), copy.data());
  return copy.data();
}

}  // namespace

Planner::Planner(const Problem& problem, const ControllerSettings& settings)
    : settings_(settings),
      optimizer_(problem, settings.solver, settings.kl_bound, settings.kl_bound > 0),
      observer_(problem, optimizer_.layout(), settings.adapt),
      first_guess_(optimizer_),
      search_(optimizer_),
      rival_(optimizer_),
      previous_{make_plan(problem), {}},
      state_(problem.states()),
      reference_(previous_.x),
      u_reference_(previous_.u),
      conditions_(previous_.conditions),
      shifted_(previous_) {
  u_init_.reserve(previous_.u.size());
  x_init_.reserve(previous_.x.size());
  memory_.commands.reserve(conditions_.commands.size());
}

void Planner::reset(const double* u_init, const double* x_init) {
  const std::size_t controls = u_init ? previous_.u.size() : 0;
  const std::size_t states = x_init ? previous_.x.size() : 0;
  require_finite(u_init, controls, "u_init");
  require_finite(x_init, states, "x_init");
  u_init_.assign(u_init, u_init + controls);
  x_init_.assign(x_init, x_init + states);
  // A new guess changes nothing of what the actuators were sent.
  std::vector<double>& sent = memory_.commands;
  if (!u_init && !x_init) {
    sent.clear();
  } else if (previous_.ok && !previous_.conditions.commands.empty()) {
    const int m = optimizer_.problem().controls();
    sent.assign(previous_.conditions.commands.begin() + m, previous_.conditions.commands.end());
    sent.insert(sent.end(), previous_.u.begin(), previous_.u.begin() + m);
  }
  memory_.stagnation = {};
  previous_.ok = is_in_step_ = memory_.is_searching = false;
}

void Planner::restore(const Plan& plan) {
  if (plan.ok) take_over(plan, previous_);
  previous_.ok = plan.ok;
  recall({});
}

void Planner::recall(const PlannerMemory& memory) {
  memory_.commands.clear();
  if (!memory.commands.empty()) {
    memory_.commands = optimizer_.usual().commands;
    take_over_commands(memory.commands, memory_.commands);
  }
  memory_.stagnation = memory.stagnation;
  memory_.is_searching = memory.is_searching;
  if (memory.is_searching) first_guess_.begin_search();
}

void Planner::take_over_from(const Planner& other) {
  restore(other.previous_);
  recall(other.memory_);
  first_guess_.take_over_from(other.first_guess_);
  u_init_.assign(other.u_init_.begin(), other.u_init_.end());
  x_init_.assign(other.x_init_.begin(), other.x_init_.end());
  const Problem& problem = optimizer_.problem();
  Conditions& conditions = previous_.conditions;
  if (problem.parameters().names != other.optimizer_.problem().parameters().names) {
    conditions.parameters = optimizer_.usual().parameters;
  }
  if (!settings_.adapt) conditions.noise_scale = optimizer_.usual().noise_scale;
  for (std::size_t j = 0; j < conditions.disturbance.size(); ++j) {
    const auto remembers = [&](const Problem& each) {
      return each.noise().channels()[j].memory.kappa != 0;
    };
    if (remembers(problem) && remembers(other.optimizer_.problem())) continue;
    conditions.disturbance[j] = 0;
    conditions.uncertainty[j] = optimizer_.usual().uncertainty[j];
  }
  if (settings_.kl_bound == 0) previous_.theta = 0;
}

double Planner::begin(const StepInputs& inputs) {
  is_in_step_ = false;
  accept(inputs);
  observe(inputs);
  optimizer_.start_afresh();
  theta_ = previous_.ok ? start_warm() : start_cold();
  is_in_step_ = true;
  return theta_;
}

void Planner::accept(const StepInputs& inputs) {
  constexpr double kForever = 1e6;  // seconds
  request_ = {};
  if (settings_.deadline < kForever) {
    request_.deadline =
        Clock::now() + std::chrono::duration_cast<Clock::duration>(
                           std::chrono::duration<double>(kPlannedShare * settings_.deadline));
  }
  require(inputs.x != nullptr, "x must not be null");
  request_.x0 = keep(inputs.x, state_, "x");
  request_.reference = keep(inputs.reference, reference_, "reference");
  request_.u_reference = keep(inputs.u_reference, u_reference_, "u_reference");
  request_.kl_bound = settings_.kl_bound;
}

void Planner::observe(const StepInputs& inputs) {
  const auto m = static_cast<std::size_t>(optimizer_.problem().controls());
  if (inputs.applied) require_finite(inputs.applied, m, "applied");
  conditions_ = previous_.ok ? previous_.conditions : optimizer_.usual();
  if (!keep(inputs.parameters, conditions_.parameters, "parameters")) {
    conditions_.parameters = optimizer_.usual().parameters;
  }
  if (previous_.ok) {
    observer_.update(previous_, inputs.applied ? inputs.applied : previous_.u.data(), request_.x0,
                     conditions_);
  } else {
    std::vector<double>& commands = conditions_.commands;
    const bool are_known = !memory_.commands.empty();
    if (are_known) commands = memory_.commands;
    for (std::size_t i = are_known ? commands.size() - m : 0; inputs.applied && i < commands.size();
         ++i)
      commands[i] = inputs.applied[i % m];
  }
  request_.conditions = &conditions_;
}

double Planner::start_cold() {
  search_.restart(request_);
  first_guess_.cancel();
  Solution& neutral = search_.best();
  if (!u_init_.empty() || !x_init_.empty()) {
    Request hint = request_;
    hint.u = u_init_.empty() ? nullptr : u_init_.data();
    hint.x_init = x_init_.empty() ? nullptr : x_init_.data();
    hint.kl_bound = 0;
    hint.freeze_noise = true;
    optimizer_.solve(first_guess_.follow_hint(hint, neutral), 0, neutral);
    if (is_stuck(neutral)) first_guess_.begin_escape(neutral.obstruction, 0);
  }
  if (!neutral.ok) first_guess_.begin_search();
  first_guess_.resume(request_, neutral);
  return search_.adopt_neutral();
}

double Planner::start_warm() {
  shift(previous_, shifted_);
  request_ = following(request_, shifted_);
  // A margin that wide magnifies each ripple of the variance, and a plan that chased them would
  // chatter.
  request_.freeze_noise = previous_.margin_is_too_wide;
  search_.restart(request_);
  if (!memory_.is_searching) first_guess_.cancel();

  const double theta =
      previous_.theta > 0 ? previous_.theta : theta_scale(settings_.kl_bound, previous_.risk);
  if (theta > 0) return theta;
  const double zero = 0;
  double objective = 0;
  search_.evaluate(&zero, 1, &objective);
  return settings_.kl_bound > 0 ? search_.adopt_neutral() : 0;
}

void Planner::refine() {
  if (theta_ > 0 && optimizer_.has_time(request_)) search_.find_theta(theta_);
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
  plan.conditions = conditions_;
  if (!plan.ok) return plan;
  memory_.commands.clear();
  memory_.stagnation = stagnation;
  memory_.is_searching = first_guess_.is_pending();
  std::swap(previous_, plan);
  return previous_;
}

// Begins a search for another start where the warm one is in doubt. A plan may be obstructed for
// good reason, such as a wall before its goal, so the escapes come at doubling intervals.
Stagnation Planner::look_for_trap(const Solution& plan) {
  Stagnation now = memory_.stagnation;
  const bool is_obstructed = is_stuck(plan);
  const bool is_new = plan.obstruction > now.obstruction ||
                      std::abs(plan.cost - now.cost) > kElsewhere * std::abs(now.cost);
  if (is_obstructed && is_new) now = {plan.obstruction, plan.cost, 0};
  if (is_obstructed && now.steps < std::numeric_limits<int>::max()) ++now.steps;
  if (!previous_.ok || (plan.ok && (optimizer_.is_convex() || first_guess_.is_pending())))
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
  rival_.restart(request_);
  Solution& other = rival_.best();
  if (plan.ok) other = plan;
  if (!first_guess_.resume(request_, other)) return;
  if (const double theta = rival_.adopt_neutral(); theta > 0)
    rival_.find_theta(plan.ok && plan.theta > 0 ? plan.theta : theta);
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
  if (plan.ok && previous_.probability) plan.probability = std::numeric_limits<double>::quiet_NaN();
  if (!previous_.ok) return;
  plan.fallback = Fallback::kPreviousPlan;
  plan.gains = shifted_.gains;
  plan.inner_gains = shifted_.inner_gains;
}

}  // namespace d3roc::detail
