#include "control/analysis.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "estimation/filter.hpp"
#include "kernels/constraints/constraint_terms.hpp"
#include "kernels/noise/error_growth.hpp"
#include "kernels/passes/cost_terms.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

using Matrix = std::vector<double>;

// Adds a (rows, inner) times the transpose of b (columns, inner).
void add_product_with_transpose(const double* a, const double* b, int rows, int inner, int columns,
                                Matrix& sum) {
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j < columns; ++j)
      sum[i * columns + j] += baseline::row_times(a + i * inner, b + j * inner, inner);
  }
}

// With the covariance predicted along its own path.
Plan completed(const Problem& problem, const Plan& plan) {
  Plan whole = detail::make_plan(problem);
  detail::take_over(plan, whole);
  if (std::exchange(whole.has_shifted_outlook, false)) {
    detail::CovariancePredictor(detail::loop_of(problem), false)
        .predict(whole.belief, whole.conditions, {whole.x.data(), whole.u.data()}, whole.outlook);
  }
  return whole;
}

}  // namespace

detail::LocalModel detail::local_model(Optimizer& optimizer, const Request& request, double theta) {
  const Layout& layout = optimizer.layout();
  const std::size_t stages = optimizer.problem().horizon();
  const std::size_t a = layout.n + layout.k;
  const std::size_t size = layout.n + layout.m;
  LocalModel model;
  model.a.resize(stages * a * a);
  model.b.resize(stages * a * layout.m);
  model.gradient.resize((stages + 1) * size);
  model.hessian.resize((stages + 1) * size * size);
  model.noise_factor.resize(stages * a * layout.shocks);
  model.noise_slope.resize(stages * size);
  model.value_weight = model.a;
  model.noise_mean.resize(stages * layout.c);
  model.noise_root.resize(stages * layout.c * layout.c);
  optimizer.single().expand(request, theta, model);
  return model;
}

detail::LocalModel detail::local_model(const Problem& problem, const Plan& plan,
                                       const double* reference, const double* u_reference) {
  Optimizer optimizer(problem, {}, 0, false);
  const Plan whole = completed(problem, plan);
  Request request{
      {whole.x.data(), reference, u_reference, &whole.conditions, &whole.belief, &whole.outlook}};
  request.task.elapsed = whole.elapsed;
  optimizer.targets().complete(request.task);
  return local_model(optimizer, following(request, whole), 0);
}

Forecast forecast(const Problem& problem, const Plan& plan) {
  if (plan.has_shifted_outlook) return forecast(problem, completed(problem, plan));
  const detail::LocalModel model = detail::local_model(problem, plan, nullptr, nullptr);
  const detail::Layout layout(detail::loop_of(problem));
  const int n = layout.states;
  const int m = layout.m;
  const int a = layout.n + layout.k;
  const bool has_inner_gains = plan.inner_gains.size() == plan.u.size() * layout.inner();
  Forecast result{model.noise_mean, Matrix(plan.x.size() * n)};
  const Matrix& error = plan.outlook.covariance;
  const bool has_error = plan.outlook.is_uncertain && error.size() >= std::size_t{1} * n * n;
  Matrix covariance(static_cast<std::size_t>(a) * a);
  for (std::size_t t = 0; t < static_cast<std::size_t>(problem.horizon()); ++t) {
    Matrix loop(&model.a[t * a * a], &model.a[t * a * a] + covariance.size());
    for (int j = 0; j < m; ++j) {
      for (int p = 0; p < (has_inner_gains ? a : n); ++p) {
        const double gain = p < n ? plan.gains[(t * m + j) * n + p]
                                  : plan.inner_gains[(t * m + j) * (a - n) + p - n];
        for (int i = 0; i < a; ++i) loop[i * a + p] += model.b[(t * a + i) * m + j] * gain;
      }
    }
    Matrix half(covariance.size());
    add_product_with_transpose(loop.data(), covariance.data(), a, a, a, half);
    std::fill(covariance.begin(), covariance.end(), 0);
    add_product_with_transpose(half.data(), loop.data(), a, a, a, covariance);
    const double* factor = &model.noise_factor[t * a * layout.shocks];
    add_product_with_transpose(factor, factor, a, layout.shocks, a, covariance);
    if (has_error && layout.sensors == 0)
      baseline::add_growth_of_error(&model.a[t * a * a], a, error.data(), n, covariance.data(), a);
    for (int i = 0; i < n; ++i)
      std::copy_n(&covariance[i * a], n, &result.covariance[((t + 1) * n + i) * n]);
  }
  for (std::size_t i = 0; has_error && i < result.covariance.size(); ++i)
    result.covariance[i] += error[i % error.size()];
  return result;
}

std::vector<double> detail::stage_costs(const Problem& problem, const double* x, const double* u,
                                        const double* reference, int steps,
                                        const double* u_reference, const double* parameters) {
  const detail::Layout layout(detail::loop_of(problem));
  const std::size_t n = layout.states;
  const std::size_t m = layout.m;
  baseline::Series<double> z(steps + 1, layout.n + layout.m);
  auto gradient = baseline::Series<double>::unset(steps + 1, layout.n + layout.m);
  Conditions conditions = usual_conditions(problem);
  const Belief belief = make_belief(detail::loop_of(problem));
  const std::vector<double>& commands = conditions.commands;
  std::copy(belief.hidden.begin(), belief.hidden.end(), z[0] + n);
  for (int t = 0; t <= steps; ++t) {
    std::copy_n(x + t * n, n, z[t]);
    const double* sent = t == 0 ? commands.data() : z[t - 1] + layout.first_command + m;
    std::copy_n(sent, commands.size(), z[t] + layout.first_command);
    if (t < steps) std::copy_n(u + t * m, m, z[t] + layout.n);
    for (std::size_t j = 0; j < layout.drives.size() && t > 0; ++j) {
      const Drive& drive = layout.drives[j];
      if (drive.lag_slot >= 0)
        z[t][drive.lag_slot] = drive.follow(z[t - 1], z[t - 1][layout.acting[j]], drive.decay);
    }
  }
  if (parameters)
    conditions.parameters.assign(parameters, parameters + (steps + 1) * layout.parameters);
  for (int t = problem.horizon(); t < steps && !parameters; ++t) {
    const std::vector<double>& values = problem.parameters().values;
    conditions.parameters.insert(conditions.parameters.end(), values.begin(), values.end());
  }
  Task task{x, reference, u_reference, &conditions, &belief};
  Targets targets(problem, layout, steps);
  targets.complete(task);
  u_reference = task.u_reference;
  const auto point_at = [&](int t) {
    return baseline::CostPoint<double>{z[t],
                                       reference ? reference + t * n : nullptr,
                                       u_reference && t < steps ? u_reference + t * m : nullptr,
                                       conditions.parameters.data() + t * layout.parameters,
                                       t,
                                       t == steps};
  };
  baseline::CostTerms<double> terms(problem, layout, steps);
  terms.aim(task);
  const double* costs = terms.values(z, steps, point_at, gradient);
  return {costs, costs + steps + 1};
}

std::vector<double> detail::constraint_values(const Problem& problem, const double* x,
                                              const double* acting, int steps,
                                              const double* parameters) {
  const Layout layout(detail::loop_of(problem));
  const std::size_t count = problem.constraint_terms().size();
  baseline::ConstraintTerms terms(problem, layout, steps);
  terms.assume(steps, parameters);
  baseline::Series<double> z(steps + 1, layout.n + layout.m);
  for (std::ptrdiff_t t = 0; t <= steps; ++t) {
    std::copy_n(x + t * layout.states, layout.states, z[t]);
    for (int j = 0; j < layout.m && t < steps; ++j)
      z[t][layout.acting[j]] = acting[t * layout.m + j];
  }
  baseline::Series<double> rows(steps + 1, terms.rows());
  terms.evaluate(z, rows, nullptr);
  std::vector<double> values((steps + 1) * count, -baseline::kInfinity);
  for (int t = 0; t <= steps; ++t) {
    for (int row = 0; row < terms.rows(); ++row) {
      double& value = values[t * count + terms.owner(row)];
      if (!terms.is_terminal(row)) value = std::fmax(rows[t][row], value);
    }
  }
  return values;
}

double trajectory_cost(const Problem& problem, const double* x, const double* u,
                       const double* reference, int steps, const double* u_reference,
                       const double* parameters) {
  const std::vector<double> costs =
      detail::stage_costs(problem, x, u, reference, steps, u_reference, parameters);
  return std::accumulate(costs.begin(), costs.end(), 0.0);
}

}  // namespace d3roc
