#include "control/planner.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// The rest of a deadline is for handing the plan back, and for iterations that run long.
constexpr double kPlannedShare = 0.9;
// What a plan may cost beyond the second opinion's, as a share of that one's expected cost.
constexpr double kMaxSurcharge = 1.0;
// The same beyond iLQG's, as one step of it predicts, before a second opinion is asked for.
constexpr double kSuspectSurcharge = 0.5;
// While the cost falls by this share in a step, the task is being done.
constexpr double kProgress = 0.05;
// A cost this many times the last plan's risk means that the state or the task has jumped.
constexpr double kJump = 4;
// Of the objective. Less may be the same plan, found again.
constexpr double kClearGain = 0.01;

// Drops the first row and repeats the last.
void shift(const std::vector<double>& source, std::size_t row, std::vector<double>& target) {
  std::copy_n(source.data() + row, source.size() - row, target.data());
  std::copy_n(source.data() + source.size() - row, row, target.data() + source.size() - row);
}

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
      second_opinion_(optimizer_),
      previous_(make_plan(problem)),
      state_(problem.states()),
      reference_(previous_.x),
      u_reference_(previous_.u),
      conditions_(previous_.conditions),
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
  previous_.ok = is_in_step_ = false;
}

void Planner::restore(const Plan& plan) {
  if (plan.ok) take_over(plan, previous_);
  previous_.ok = plan.ok;
}

void Planner::take_over_from(const Planner& other) {
  restore(other.previous_);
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
  is_in_step_ = has_second_opinion_ = false;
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
  } else if (inputs.applied) {
    for (std::size_t i = 0; i < conditions_.commands.size(); ++i)
      conditions_.commands[i] = inputs.applied[i % m];
  }
  request_.conditions = &conditions_;
}

double Planner::start_cold() {
  search_.restart(request_);
  Plan& neutral = search_.best();
  if (!u_init_.empty() || !x_init_.empty()) {
    Request hint = request_;
    hint.u = u_init_.empty() ? nullptr : u_init_.data();
    hint.x_init = x_init_.empty() ? nullptr : x_init_.data();
    hint.kl_bound = 0;
    const Result result = optimizer_.solve(first_guess_.follow_hint(hint), 0, neutral);
    optimizer_.leave_saddle(hint, result.is_concave, result.iterations > 0, neutral);
  }
  if (!neutral.ok) first_guess_.search(request_, neutral);
  return search_.adopt_neutral();
}

double Planner::start_warm() {
  const auto n = static_cast<std::size_t>(optimizer_.problem().states());
  const auto m = static_cast<std::size_t>(optimizer_.problem().controls());
  shift(previous_.x, n, shifted_.x);
  shift(previous_.u, m, shifted_.u);
  shift(previous_.gains, m * n, shifted_.gains);
  shift(previous_.inner_gains, m * optimizer_.layout().inner(), shifted_.inner_gains);
  request_ = following(request_, shifted_);
  search_.restart(request_);

  // A step that ran out of time could not check its plan, so this one does before it searches.
  const bool was_cut_short = previous_.status == Status::kDeadline;
  if (was_cut_short && previous_.theta > 0 && optimizer_.has_time(request_) && shirks(request_) &&
      optimizer_.has_time(request_)) {
    get_second_opinion(Doubt::kShirks);
    return 0;
  }
  // Only a deadline ends a step on a breakdown, or before any theta was tried. This step must not
  // spend its time in the same way.
  if (previous_.theta > 0 && previous_.status != Status::kBreakdown) return previous_.theta;
  const double scale = was_cut_short ? theta_scale(settings_.kl_bound, previous_.risk) : 0;
  if (scale > 0) return scale;
  const double zero = 0;
  double objective = 0;
  search_.evaluate(&zero, 1, &objective);
  return search_.adopt_neutral();
}

void Planner::refine() {
  if (theta_ > 0) search_.refine(theta_);
}

const Plan& Planner::finish() {
  is_in_step_ = false;
  Plan& plan = search_.best();
  if (!has_second_opinion_) {
    search_.settle();
    if (const Doubt doubt = doubt_about(plan); doubt != Doubt::kNone) get_second_opinion(doubt);
  }
  if (!plan.ok) {
    follow_previous_plan();
  } else if (optimizer_.was_cut_short()) {
    plan.status = Status::kDeadline;
  } else if (plan.theta == 0 && search_.failure() == Status::kBreakdown) {
    plan.fallback = Fallback::kSmallerTheta;
  }
  plan.conditions = conditions_;
  if (!plan.ok) return plan;
  std::swap(previous_, plan);
  return previous_;
}

Planner::Doubt Planner::doubt_about(const Plan& plan) {
  if (!search_.has_tried()) return Doubt::kLost;
  const bool has_jumped = previous_.ok && !optimizer_.is_convex() &&
                          plan.cost - previous_.risk > (kJump - 1) * std::abs(previous_.risk);
  // A breach in the first stages is the noise's doing, and no other plan could avoid it.
  const bool is_cornered = plan.violated_stage > optimizer_.layout().n &&
                           previous_.violated_stage < 0 && !optimizer_.is_convex();
  const bool is_lost = previous_.ok && (!plan.ok || has_jumped || is_cornered);
  const bool makes_progress =
      previous_.ok && plan.cost < previous_.cost - kProgress * std::abs(previous_.cost);
  const bool may_shirk = plan.ok && !makes_progress && plan.theta > 0 &&
                         (optimizer_.seeks_quiet() || plan.status != Status::kConverged);
  if (!(is_lost || may_shirk) || !optimizer_.has_time(request_)) return Doubt::kNone;
  if (is_lost) return Doubt::kLost;
  return shirks(following(request_, plan)) && optimizer_.has_time(request_) ? Doubt::kShirks
                                                                            : Doubt::kNone;
}

bool Planner::shirks(const Request& request) {
  const Survey survey = optimizer_.single().survey(request);
  return survey.saving >
         kSuspectSurcharge * (std::abs(survey.cost - survey.saving) + survey.noise_cost);
}

void Planner::get_second_opinion(Doubt doubt) {
  has_second_opinion_ = true;
  Plan& plan = search_.best();
  Request frozen = plan.ok ? following(request_, plan) : request_;
  frozen.freeze_noise = true;
  second_opinion_.restart(frozen);
  Plan& other = second_opinion_.best();
  frozen.kl_bound = 0;
  optimizer_.solve(frozen, 0, other);
  if (doubt == Doubt::kLost) first_guess_.search(frozen, other);
  if (!other.ok) return;
  const double noise_cost = other.risk - other.cost;
  if (const double theta = second_opinion_.adopt_neutral(); theta > 0) {
    second_opinion_.refine(theta);
    second_opinion_.settle();
  }

  const bool overpays =
      plan.cost - other.cost > kMaxSurcharge * (std::abs(other.cost) + noise_cost);
  const bool is_trapped =
      second_opinion_.score() < search_.score() - kClearGain * std::abs(other.objective);
  const bool is_nearer = is_below(other, plan, kInfinity);  // to meeting the constraints
  if (is_below(plan, other, kInfinity) || !(is_nearer || overpays || is_trapped)) return;
  const bool broke_down = !plan.ok && search_.failure() == Status::kBreakdown;
  std::swap(plan, other);
  plan.fallback = broke_down ? Fallback::kSmallerTheta : Fallback::kSafeguard;
}

void Planner::follow_previous_plan() {
  Plan& plan = search_.best();
  const double cost = optimizer_.single().roll_out(request_);
  optimizer_.last().extract(0, plan);
  static_cast<Outcome&>(plan) = {
      previous_.ok ? previous_.theta : 0,  kInfinity, 0, search_.failure(),
      previous_.ok && std::isfinite(cost), cost};
  plan.objective = kInfinity;
  if (!previous_.ok) return;
  plan.fallback = Fallback::kPreviousPlan;
  plan.gains = shifted_.gains;
  plan.inner_gains = shifted_.inner_gains;
}

}  // namespace d3roc::detail
