#include "control/optimizer.hpp"

#include <algorithm>
#include <cmath>

#include "boundary/equations.hpp"
#include "control/chance_margin.hpp"
#include "estimation/conditions.hpp"
#include "estimation/filter.hpp"
#include "model/correction.hpp"
#include "support/checks.hpp"
#include "support/rows.hpp"

namespace d3roc::detail {
namespace {

// Past this size a single solve fills the vector registers by itself, and eight overflow the cache.
constexpr int kMaxStatesInLanes = 16;

// Where the correction has not faded.
bool noise_varies_within_logs(const Problem& problem) {
  const auto* tapes = Equations::of(problem.model()).any_tapes();
  const bool has_map = problem.model().shape().noise_map_columns > 0;
  return problem.noise().input_extent() > 0 ||
         (has_map && !(tapes && tapes->noise_map.is_constant()));
}

bool noise_varies(const Problem& problem) {
  return noise_varies_within_logs(problem) || widens_noise(problem.system());
}

bool has_probability(const Problem& problem) {
  const std::vector<Term>& terms = problem.constraint_terms();
  return std::any_of(terms.begin(), terms.end(),
                     [](const Term& each) { return each.probability() > 0; });
}

void require_margin(double margin) {
  require(margin >= 0 && std::isfinite(margin), "margin must be finite and not negative");
}

// Whether `a` is clearly nearer to meeting the constraints, and then their margins.
bool breaks_less(const Solution& a, const Solution& b) {
  constexpr double kClearlyLess = 0.98;
  if (!a.ok || !b.ok) return a.ok;
  if (a.is_broken || b.is_broken)
    return !a.is_broken || (b.is_broken && a.squared_breach < kClearlyLess * b.squared_breach);
  return b.chances.falls_short &&
         (!a.chances.falls_short || a.chances.paced_clearance > b.chances.paced_clearance + 0.1);
}

bool wins(const Solution& a, double a_value, const Solution& b, double b_value, double share) {
  return breaks_less(a, b) ||
         (a.ok && !breaks_less(b, a) && a_value < b_value - share * std::abs(b_value));
}

double price_of_theta(double theta, double kl_bound) { return kl_bound > 0 ? kl_bound / theta : 0; }

}  // namespace

bool noise_size_varies(const Problem& problem) {
  const bool only_turns = Equations::of(problem.model()).kind == Equations::kCar;
  return only_turns ? problem.noise().input_extent() > 0 || widens_noise(problem.system())
                    : noise_varies(problem);
}

double workspace_bytes(const Problem& problem) {
  const Layout layout(loop_of(problem));
  const double n = layout.n + layout.k;
  const double m = layout.m;
  const bool is_linear = Equations::of(problem.model()).is_fixed_linear() && !layout.correction;
  double numbers = (is_linear && !noise_varies(problem) ? 4 * n * n : 11 * (n + m) * (n + m)) +
                   12 * n * m + 55 * (n + m) + 8.0 * layout.parameters;
  if (layout.sensors > 0) numbers += 10 * n * (n + layout.sensors);
  if (problem.is_constrained())
    numbers += n * n + std::min(kMostActiveRows, 4.0 * problem.horizon() * m) * m;
  for (const Term& each : problem.constraint_terms()) numbers += rows_of(each) * 3 * (n + m + 10);
  for (const Term& each : problem.cost_terms())
    numbers +=
        (each.function().rows() + 1.0) * static_cast<double>(each.function().inputs().size() + 1);
  return 8 * numbers * problem.horizon();
}

Plan make_plan(const Problem& problem) {
  const auto stages = static_cast<std::size_t>(problem.horizon());
  Plan plan;
  plan.x.resize((stages + 1) * problem.states());
  plan.u.resize(stages * problem.controls());
  plan.gains.resize(plan.u.size() * problem.states());
  plan.inner_gains.resize(plan.u.size() * Layout(loop_of(problem)).inner());
  plan.conditions = usual_conditions(problem);
  plan.belief = make_belief(loop_of(problem));
  plan.outlook = make_predicted_covariance(loop_of(problem));
  plan.faults = {Layout(loop_of(problem)).sensors, problem.controls()};
  plan.margins.resize(problem.constraint_terms().size());
  return plan;
}

Solution make_solution(const Problem& problem) {
  const std::size_t count = has_probability(problem) ? problem.constraint_terms().size() : 0;
  return {make_plan(problem),
          {},
          std::vector<ConstraintPrediction>(count),
          std::vector<double>(count * problem.states())};
}

void require_fit(const Problem& problem, const Conditions& conditions) {
  require_size(conditions.disturbance, problem.noise().size(), "disturbance");
  require_size(conditions.noise_scale, problem.noise().size(), "noise_scale");
  require_size(conditions.commands, std::size_t{1} * problem.commands() * problem.controls(),
               "commands");
  require_size(conditions.parameters,
               (problem.horizon() + std::size_t{1}) * problem.parameters().size(), "parameters");
}

void take_over(const Plan& plan, Plan& target) {
  require_size(plan.x, target.x.size(), "plan.x");
  require_size(plan.u, target.u.size(), "plan.u");
  require_size(plan.gains, target.gains.size(), "plan.gains");
  static_cast<Outcome&>(target) = plan;
  target.objective = plan.objective;
  target.fallback = plan.fallback;
  target.probability = plan.probability;
  target.known_spread = plan.known_spread;
  target.next_theta = plan.next_theta;
  target.has_shifted_outlook = plan.has_shifted_outlook;
  target.place = plan.place;
  target.elapsed = plan.elapsed;
  target.margin_is_too_wide = plan.margin_is_too_wide;
  for (const auto member : {&Plan::x, &Plan::u, &Plan::gains, &Plan::inner_gains, &Plan::margins}) {
    if ((plan.*member).size() == (target.*member).size()) target.*member = plan.*member;
  }
  take_over(plan.conditions, target.conditions);
  take_over(plan.belief, target.belief);
  if (plan.outlook.corrections.size() == target.outlook.corrections.size() &&
      plan.outlook.covariance.size() == target.outlook.covariance.size())
    target.outlook = plan.outlook;
}

void describe_task(const Task& task, Plan& plan) {
  plan.conditions = *task.conditions;
  plan.belief = *task.belief;
  plan.elapsed = task.elapsed;
}

void shift(const Plan& plan, double steps, Plan& target) {
  const std::size_t n = plan.gains.size() / plan.u.size();
  const std::size_t stages = plan.x.size() / n - 1;
  for (const auto member : {&Plan::x, &Plan::u, &Plan::gains, &Plan::inner_gains}) {
    const std::vector<double>& rows = plan.*member;
    const std::size_t count = member == &Plan::x ? stages + 1 : stages;
    shift_rows(rows.data(), count, rows.size() / count, steps, count, (target.*member).data());
  }
}

void clear(Solution& plan) {
  static_cast<Outcome&>(plan) = {};
  static_cast<Diagnosis&>(plan) = {};
  plan.objective = plan.risk;
  plan.fallback = Fallback::kNone;
  plan.probability.reset();
  plan.margin_is_too_wide = false;
}

double objective_of(const Result& result, double kl_bound) {
  return result.risk + price_of_theta(result.theta, kl_bound) - result.expansion_error +
         result.penalty;
}

bool is_stuck(const Solution& plan) {
  return plan.obstruction != Obstruction::kNone && plan.status != Status::kDeadline &&
         (plan.status != Status::kMaxIterations || plan.obstruction == Obstruction::kBreach);
}

bool costs_less(const Solution& a, const Solution& b, double share) {
  return wins(a, a.cost, b, b.cost, share);
}

bool is_better(const Solution& a, const Solution& b, double kl_bound) {
  return wins(a, a.risk + price_of_theta(a.theta, kl_bound), b,
              b.risk + price_of_theta(b.theta, kl_bound), kClearFall);
}

Request following(Request request, const Plan& plan) {
  request.guess.x = plan.x.data();
  request.guess.u = plan.u.data();
  request.guess.gains = plan.gains.data();
  request.guess.inner_gains = plan.inner_gains.empty() ? nullptr : plan.inner_gains.data();
  return request;
}

Optimizer::Optimizer(const Problem& problem, const SolverSettings& settings, double kl_bound,
                     bool batched, bool adapts)
    : problem_(problem),
      settings_(settings),
      layout_(loop_of(problem)),
      nominal_(usual_conditions(problem)),
      known_(make_belief(loop_of(problem))),
      targets_(problem, layout_, problem.horizon()),
      covariance_predictor_(loop_of(problem), adapts),
      outlook_(make_predicted_covariance(loop_of(problem))),
      kl_bound_(kl_bound),
      default_margins_(problem.constraint_terms().size()),
      margins_(default_margins_.size()) {
  set_margin(settings.margin);
  require(settings.max_iterations >= 0, "max_iterations must not be negative");
  require(settings.tolerance >= 0, "tolerance must not be negative");
  const Setup setup{problem, layout_, settings_, margins_.data()};
  single_.reset(kernels().new_single_engine(setup));
  if (batched && !problem.is_constrained() && !problem.model().is_costly() &&
      layout_.n + layout_.k <= kMaxStatesInLanes &&
      kernels().lanes * workspace_bytes(problem) < kMaxBytes / 2) {
    lanes_.reset(kernels().new_lane_engine(setup));
  }
  last_ = single_.get();
  const bool varies = noise_varies(problem);
  only_widens_ = widens_noise(problem.system()) && !noise_varies_within_logs(problem);
  seeks_quiet_ = settings.noise_gradient && varies;
  tolerates_rough_covariance_ = !problem.is_constrained() && problem.noise().input_extent() == 0;
  const auto is_convex = [](const Term& term) {
    const bool is_one_sided =
        term.role() == Term::Role::kPenalty || term.role() == Term::Role::kBound;
    return is_one_sided && term.function().is_convex();
  };
  is_convex_ =
      Equations::of(problem.model()).kind == Equations::kLinear && !layout_.correction && !varies &&
      problem.tape_costs().empty() &&
      std::all_of(problem.cost_terms().begin(), problem.cost_terms().end(), is_convex) &&
      std::all_of(problem.constraint_terms().begin(), problem.constraint_terms().end(), is_convex);
}

void Optimizer::set_margin(std::optional<double> margin) {
  if (margin) require_margin(*margin);
  settings_.margin = margin;
  const std::vector<Term>& terms = problem_.constraint_terms();
  const bool is_for_all = margin && !has_probability(problem_);
  for (std::size_t i = 0; i < terms.size(); ++i) {
    const double probability = problem_.step_probability(static_cast<int>(i));
    const bool is_chance = probability > 0 || (is_for_all && terms[i].role() == Term::Role::kBound);
    // Mostly they are all alike, and each takes a search.
    const bool is_as_before = i > 0 && terms[i].probability() == terms[i - 1].probability();
    default_margins_[i] = !is_chance     ? 0
                          : margin       ? *margin
                          : is_as_before ? default_margins_[i - 1]
                                         : chance_margin(probability, kl_bound_);
  }
  use_margins(nullptr);
}

void Optimizer::use_margins(const double* margins) {
  margins_bound_ = settings_.margin ? 0 : kl_bound_;
  for (std::size_t i = 0; i < margins_.size(); ++i) {
    const bool is_given = margins && !std::isnan(margins[i]) &&
                          problem_.constraint_terms()[i].role() == Term::Role::kBound;
    if (is_given) require_margin(margins[i]);
    if (is_given) margins_bound_ = 0;
    margins_[i] = {is_given ? margins[i] : default_margins_[i]};
  }
}

void Optimizer::use_margin(int constraint, const Margin& margin) {
  margins_[constraint] = margin;
  margins_bound_ = 0;
}

Request Optimizer::complete(const Start& start) {
  const Conditions& conditions = start.conditions ? *start.conditions : nominal_;
  std::copy_n(start.x0, layout_.states, known_.x.data());
  known_.disturbance = conditions.disturbance;
  for (std::size_t j = 0; j < layout_.drives.size() && !conditions.commands.empty(); ++j) {
    // It has settled on the command that acts first, or else on the last that was sent.
    const int acting = layout_.acting[j] - (layout_.acting[j] < layout_.n ? 0 : layout_.m);
    if (const int slot = layout_.drives[j].lag_slot; slot >= 0)
      known_.hidden[slot - layout_.states] = conditions.commands[acting - layout_.first_command];
  }
  Request request{{start.x0, start.reference, start.u_reference, &conditions, &known_, &outlook_},
                  {start.u, start.x, start.gains, nullptr, start.x_init},
                  {start.kl_bound, start.objective_to_beat},
                  {start.deadline}};
  targets_.complete(request.task);
  predict_covariance(request.task, {start.x_init, start.u});
  return request;
}

bool Optimizer::has_constant_noise_along(const Plan& plan) const {
  return only_widens_ &&
         stays_in_ranges(problem_.system(), plan.x.data(), plan.u.data(), problem_.horizon());
}

bool Optimizer::follow_covariance(const Task& task, const Plan& last, PlannedPath path) {
  const bool holds = tolerates_rough_covariance_ && task.elapsed == 1 &&
                     last.fallback != Fallback::kSafeguard &&
                     covariance_predictor_.holds(last, *task.belief);
  if (holds) {
    covariance_predictor_.shift(last, *task.belief, *task.conditions, path, outlook_);
  } else {
    predict_covariance(task, path);
  }
  return holds;
}

void Optimizer::start_afresh() {
  was_cut_short_ = has_plan_ = false;
  ++step_;
  if (history_.capacity() > 0) history_.clear();
}

bool Optimizer::has_time(const Request& request) {
  if (!has_plan_) return true;
  was_cut_short_ = was_cut_short_ || !last_->has_time(request.supervision.deadline);
  return !was_cut_short_;
}

int Optimizer::solve_some(Request request, const double* thetas, int count, Result* results) {
  request.supervision.must_iterate = !has_plan_;
  request.supervision.step = step_;
  request.supervision.history = history_.capacity() > 0 ? &history_ : nullptr;
  last_ = lanes_ && count > 1 ? lanes_.get() : static_cast<Engine*>(single_.get());
  count = std::min(count, last_->width());
  for (int i = 0; i < count; ++i) {
    require(thetas[i] >= 0 && std::isfinite(thetas[i]), "theta must be finite and not negative");
  }
  last_->solve(request, thetas, count, results);
  for (int i = 0; i < count; ++i) {
    was_cut_short_ = was_cut_short_ || results[i].status == Status::kDeadline;
    has_plan_ = has_plan_ || results[i].ok;
  }
  return count;
}

void Optimizer::write(const Result& result, int lane, double kl_bound, Solution& plan) const {
  clear(plan);
  static_cast<Outcome&>(plan) = result;
  static_cast<Diagnosis&>(plan) = result;
  plan.objective = objective_of(result, kl_bound);
  last_->extract(lane, plan);
  describe_constraints(plan);
  double widest = 0;
  for (const Margin& each : margins_) widest = std::max(each.quantile, widest);
  if (widest == 0 || !result.ok) return;
  plan.probability = least_probability(result.chances.clearance, margins_bound_);
  plan.margin_is_too_wide = (result.chances.is_near && widest > kWidestUsefulMargin) ||
                            (result.chances.is_never_met && !result.is_broken);
}

void Optimizer::describe_constraints(Solution& plan) const {
  for (std::size_t i = 0; i < margins_.size(); ++i) plan.margins[i] = margins_[i].quantile;
  if (plan.ok && !plan.predictions.empty())
    single_->predict_constraints(plan.predictions.data(), plan.slopes.data());
}

void Optimizer::solve(const Request& request, double theta, Solution& plan) {
  Result result;
  solve_some(request, &theta, 1, &result);
  write(result, 0, 0, plan);
}

}  // namespace d3roc::detail
