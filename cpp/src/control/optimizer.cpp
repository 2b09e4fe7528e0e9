#include "control/optimizer.hpp"

#include <algorithm>
#include <cmath>

#include "noise/memory_filter.hpp"
#include "support/checks.hpp"

namespace d3roc {

Conditions usual_conditions(const Problem& problem) {
  Conditions usual;
  for (const NoiseChannel& channel : problem.noise().channels()) {
    usual.uncertainty.push_back(detail::MemoryFilter::fresh(channel.memory).uncertainty);
  }
  usual.disturbance.resize(usual.uncertainty.size());
  usual.innovation = usual.disturbance;
  usual.noise_scale.assign(usual.uncertainty.size(), 1);
  const auto& quadratics = problem.cost().quadratics;
  for (int i = 0; i < problem.commands() * problem.controls(); ++i) {
    const int j = i % problem.controls();
    usual.commands.push_back(std::clamp(quadratics.empty() ? 0 : quadratics[0].u_ref[j],
                                        problem.u_min()[j], problem.u_max()[j]));
  }
  const std::vector<double>& values = problem.parameters().values;
  for (int t = 0; t <= problem.horizon() && !values.empty(); ++t) {
    usual.parameters.insert(usual.parameters.end(), values.begin(), values.end());
  }
  return usual;
}

}  // namespace d3roc

namespace d3roc::detail {
namespace {

// Past this size a single solve fills the vector registers by itself, and eight overflow the cache.
constexpr int kMaxStatesInLanes = 16;
// Of the risk. Less than this may be the same minimum, converged further.
constexpr double kClearFall = 1e-3;

bool noise_varies(const Problem& problem) {
  const auto* taped = dynamic_cast<const TapeModel*>(&problem.model());
  const bool has_map = problem.model().shape().noise_map_columns > 0;
  return problem.noise().input_extent() > 0 ||
         (has_map && !(taped && taped->tapes().noise_map.is_constant()));
}

std::vector<double> margins_of(const Problem& problem, const SolverSettings& settings,
                               double kl_bound) {
  const auto& margin = settings.margin;
  require(!margin || (*margin >= 0 && std::isfinite(*margin)),
          "margin must be finite and not negative");
  bool has_probability = false;
  for (const Constraint& each : problem.constraints())
    has_probability = has_probability || each.probability > 0;
  std::vector<double> margins;
  double known = 0;  // the probability that the last margin is for; mostly they are all alike
  for (const Constraint& each : problem.constraints()) {
    const bool is_chance = each.probability > 0 || (margin && !has_probability);
    margins.push_back(!is_chance                  ? 0
                      : margin                    ? *margin
                      : each.probability == known ? margins.back()
                                                  : chance_margin(each.probability, kl_bound));
    known = each.probability;
  }
  return margins;
}

}  // namespace

Engine::Engine() = default;
Engine::~Engine() = default;

double workspace_bytes(const Problem& problem) {
  const Layout layout(problem);
  const double n = layout.n + layout.k;
  const double m = layout.m;
  const bool is_linear = dynamic_cast<const Linear*>(&problem.model()) != nullptr;
  double numbers = (is_linear && !noise_varies(problem) ? n * n : 4 * (n + m) * (n + m)) +
                   8 * n * m + 30 * (n + m) + 8.0 * layout.parameters;
  if (layout.is_constrained) numbers += n * n + 1000 * m;
  for (const Constraint& constraint : problem.constraints()) {
    const auto* term = std::get_if<TapeConstraint>(&constraint.term);
    numbers += (term ? term->rows : 2) * (n + m + 10);
  }
  return 8 * numbers * problem.horizon();
}

Plan make_plan(const Problem& problem) {
  const auto stages = static_cast<std::size_t>(problem.horizon());
  Plan plan;
  plan.x.resize((stages + 1) * problem.states());
  plan.u.resize(stages * problem.controls());
  plan.gains.resize(plan.u.size() * problem.states());
  plan.inner_gains.resize(plan.u.size() * Layout(problem).inner());
  plan.conditions = usual_conditions(problem);
  return plan;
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
  for (const auto member : {&Plan::x, &Plan::u, &Plan::gains, &Plan::inner_gains}) {
    if ((plan.*member).size() == (target.*member).size()) target.*member = plan.*member;
  }
  const Conditions& known = plan.conditions;
  Conditions& conditions = target.conditions;
  for (const auto member :
       {&Conditions::disturbance, &Conditions::noise_scale, &Conditions::parameters,
        &Conditions::uncertainty, &Conditions::innovation}) {
    if ((known.*member).size() == (conditions.*member).size()) conditions.*member = known.*member;
  }
  const auto commands =
      static_cast<std::ptrdiff_t>(std::min(known.commands.size(), conditions.commands.size()));
  std::copy(known.commands.end() - commands, known.commands.end(),
            conditions.commands.end() - commands);
}

bool is_below(const Outcome& a, const Outcome& b, double share) {
  if (!a.ok || !b.ok) return a.ok;
  const auto breach = [](const Outcome& outcome) {
    return outcome.violated_stage < 0 ? 0 : outcome.violation;
  };
  constexpr double kClearlyLess = 0.98;
  if (breach(a) < kClearlyLess * breach(b)) return true;
  if (breach(b) < kClearlyLess * breach(a)) return false;
  return a.risk < b.risk - share * std::abs(b.risk);
}

Request following(Request request, const Plan& plan) {
  request.x = plan.x.data();
  request.u = plan.u.data();
  request.gains = plan.gains.data();
  request.inner_gains = plan.inner_gains.empty() ? nullptr : plan.inner_gains.data();
  return request;
}

Optimizer::Optimizer(const Problem& problem, const SolverSettings& settings, double kl_bound,
                     bool batched)
    : problem_(problem),
      settings_(settings),
      layout_(problem),
      usual_(usual_conditions(problem)),
      margins_(margins_of(problem, settings, kl_bound)) {
  require(settings.max_iterations >= 0, "max_iterations must not be negative");
  require(settings.tolerance >= 0, "tolerance must not be negative");
  const Setup setup{problem, layout_, settings_, margins_.data()};
  single_.reset(kernels().new_single_engine(setup));
  if (batched && !layout_.is_constrained && !problem.model().is_costly() &&
      layout_.n + layout_.k <= kMaxStatesInLanes &&
      kernels().lanes * workspace_bytes(problem) < kMaxBytes / 2) {
    lanes_.reset(kernels().new_lane_engine(setup));
  }
  last_ = single_.get();
  const bool varies = noise_varies(problem);
  seeks_quiet_ = settings.noise_gradient && varies;
  const auto is_limit = [](const Constraint& each) {
    return std::holds_alternative<StateLimit>(each.term);
  };
  is_convex_ = dynamic_cast<const Linear*>(&problem.model()) != nullptr && !varies &&
               problem.cost().obstacles.empty() && problem.cost().tapes.empty() &&
               std::all_of(problem.constraints().begin(), problem.constraints().end(), is_limit);
}

Request Optimizer::complete(const Start& start) const {
  Request request{start};
  if (!request.conditions) request.conditions = &usual_;
  return request;
}

bool Optimizer::has_time(const Request& request) {
  was_cut_short_ = was_cut_short_ || !last_->has_time(request.deadline);
  return !was_cut_short_;
}

int Optimizer::solve_some(const Request& request, const double* thetas, int count,
                          Result* results) {
  last_ = lanes_ && count > 1 ? lanes_.get() : static_cast<Engine*>(single_.get());
  count = std::min(count, last_->width());
  for (int i = 0; i < count; ++i) {
    require(thetas[i] >= 0 && std::isfinite(thetas[i]), "theta must be finite and not negative");
  }
  last_->solve(request, thetas, count, results);
  for (int i = 0; i < count; ++i) {
    was_cut_short_ = was_cut_short_ || results[i].status == Status::kDeadline;
  }
  return count;
}

Result Optimizer::solve(const Request& request, double theta, Plan& plan) {
  Result result;
  solve_some(request, &theta, 1, &result);
  static_cast<Outcome&>(plan) = result;
  plan.objective = result.risk;
  last_->extract(0, plan);
  return result;
}

bool Optimizer::shake(const Request& request, double nudge, int pattern, Plan& plan) {
  if (!plan.ok || is_convex_ || settings_.max_iterations == 0 || !has_time(request)) return false;
  Request shaken = following(request, plan);
  shaken.kl_bound = 0;
  shaken.finds_theta = false;
  shaken.nudge = nudge;
  shaken.nudge_pattern = pattern;
  Result result;
  solve_some(shaken, &plan.theta, 1, &result);
  if (!is_below(result, plan, kClearFall)) return false;
  plan.objective += result.risk - plan.risk;
  static_cast<Outcome&>(plan) = result;
  last_->extract(0, plan);
  return true;
}

void Optimizer::leave_saddle(const Request& request, bool is_concave, bool has_moved, Plan& plan) {
  // At the goal only the noise costs anything, and there is nothing to gain.
  const bool is_stuck = !has_moved && std::abs(plan.cost) > plan.risk - plan.cost;
  if (is_concave || is_stuck) shake(request, kSaddleNudge, 0, plan);
}

}  // namespace d3roc::detail
