#include "control/stability.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "boundary/equations.hpp"
#include "estimation/conditions.hpp"
#include "model/dense_products.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

constexpr double kUnknown = std::numeric_limits<double>::quiet_NaN();

// Such a constraint shapes the feedback even where no limit is near.
bool always_binds(const Term& constraint) {
  return constraint.role() == Term::Role::kEquality || constraint.function().applies_only_at_end();
}

Problem without_limits(const Problem& problem) {
  return problem.with_terms(problem.cost_terms()).with_limits({}, {}).with_rate_limits({}, {});
}

// By Gelfand's formula, on powers that are found by squaring.
double spectral_radius(Vector matrix, int size) {
  constexpr int kSquarings = 40;
  Vector square(matrix.size());
  double logarithm = 0;
  for (int round = 0; round < kSquarings; ++round) {
    const double largest = largest_entry(matrix);
    if (!(largest > 0)) return largest;
    logarithm += std::ldexp(std::log(largest), -round);
    for (double& entry : matrix) entry /= largest;
    set_product(matrix.data(), matrix.data(), size, size, size, square.data());
    matrix.swap(square);
  }
  return std::exp(logarithm);
}

// No control moves the offsets, so they are left out.
Vector closed_loop(const Layout& layout, const SteadyState& steady, const Plan& plan) {
  const int n = layout.n;
  Vector gains;
  for (int j = 0; j < layout.m; ++j) {
    const auto own = plan.gains.begin() + j * layout.states;
    const auto inner = plan.inner_gains.begin() + j * layout.inner();
    gains.insert(gains.end(), own, own + layout.states);
    gains.insert(gains.end(), inner, inner + n - layout.states);
  }
  Vector loop = steady.a();
  add_product(steady.b().data(), gains.data(), n, layout.m, n, loop.data());
  for (const Drive& drive : layout.drives) {
    if (drive.drift_slot >= 0) loop[drive.drift_slot * (n + 1)] = 0;
  }
  return loop;
}

// What `plan` assumed, for a problem that has only the first of its parameters.
Plan assumptions_of(const Plan& plan, const Problem& bare) {
  Plan own = make_plan(bare);
  take_over(plan, own);
  const std::size_t stages = bare.horizon() + std::size_t{1};
  const std::size_t count = bare.parameters().size();
  const double* const last = plan.conditions.parameters.data() +
                             (stages - 1) * (plan.conditions.parameters.size() / stages);
  for (std::size_t t = 0; t < stages; ++t)
    std::copy_n(last, count, own.conditions.parameters.data() + t * count);
  std::fill(own.conditions.disturbance.begin(), own.conditions.disturbance.end(), 0);
  return own;
}

}  // namespace

double closed_loop_radius(const Problem& problem, const Plan& plan, const double* reference) {
  const auto& constraints = problem.constraint_terms();
  if (!plan.ok || std::any_of(constraints.begin(), constraints.end(), always_binds))
    return kUnknown;
  const Problem bare = without_limits(problem);
  Optimizer optimizer(bare, {0, 1e-5, false}, 0, false);
  const Layout& layout = optimizer.layout();
  const int n = layout.states;
  Plan start = assumptions_of(plan, bare);
  Task task{plan.x.data(), reference, nullptr, &start.conditions, &start.belief, &start.outlook};

  // A general cost names no goal, so the plan has to show where it leads.
  const auto is_two_sided = [](const Term& term) {
    return term.role() == Term::Role::kLeastSquares;
  };
  const bool is_general =
      !problem.tape_costs().empty() ||
      std::any_of(problem.cost_terms().begin(), problem.cost_terms().end(), is_two_sided);
  Vector ends(plan.x.size());
  for (std::size_t at = 0; at < ends.size(); ++at) ends[at] = plan.x[ends.size() - n + at % n];
  if (is_general) task.reference = ends.data();
  SteadyState steady(bare, layout);
  steady.assume(task, bare.horizon());
  if (!steady.find(bare.horizon())) return kUnknown;

  const Vector& z = steady.point();
  for (std::size_t at = 0; at < start.x.size(); ++at) {
    const std::size_t stage = at / n;
    start.x[at] = z[at % n] + static_cast<double>(stage) * steady.motion()[at % n];
  }
  for (std::size_t at = 0; at < start.u.size(); ++at) start.u[at] = z[layout.n + at % layout.m];
  assume_commands(loop_of(bare), start.u.data(), start.conditions.commands);
  settle_actuators(layout, start.u.data(), start.belief);
  Request request{task, {start.u.data()}};
  request.task.x0 = start.x.data();
  request.task.reference = is_general ? reference : start.x.data();
  request.task.u_reference = start.u.data();
  optimizer.targets().complete(request.task);
  Solution local = make_solution(bare);
  optimizer.solve(request, plan.theta, local);
  if (!local.ok) optimizer.solve(request, 0, local);
  const bool is_linear =
      Equations::of(problem.model()).kind == Equations::kLinear && !problem.system().correction();
  if (!local.ok || (is_general && !is_linear && local.status != Status::kConverged))
    return kUnknown;
  const double radius = spectral_radius(closed_loop(layout, steady, local), layout.n);
  // A nonlinear robot's linearisation changes as it moves, and most on a bend or while it brakes.
  // One stage's modes do not show that, so they have to grow faster to count.
  constexpr double kInMotion = 2e-3;
  const bool is_sure = is_linear || largest_entry(steady.motion()) == 0;
  const double tolerance = is_sure ? 0 : kInMotion + steady.unsteadiness();
  return radius > 1 && radius < 1 + tolerance ? kUnknown : radius;
}

}  // namespace d3roc::detail
