#include "d3roc/solver.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/analysis.hpp"
#include "control/given_thetas.hpp"
#include "estimation/conditions.hpp"
#include "support/parallel.hpp"

namespace d3roc {
namespace {

void require_finite(const Problem& problem, const Start& start) {
  const auto n = static_cast<std::size_t>(problem.states());
  const auto stages = static_cast<std::size_t>(problem.horizon());
  const std::size_t controls = stages * problem.controls();
  detail::require_finite(start.x0, n, "x0");
  if (start.reference) detail::require_finite(start.reference, (stages + 1) * n, "reference");
  if (start.u_reference) detail::require_finite(start.u_reference, controls, "u_reference");
  if (start.u) detail::require_finite(start.u, controls, "u_init");
  if (start.x_init) detail::require_finite(start.x_init, (stages + 1) * n, "x_init");
  if (start.conditions) detail::require_fit(problem, *start.conditions);
}

}  // namespace

Conditions usual_conditions(const Problem& problem) {
  return detail::nominal_conditions(detail::loop_of(problem));
}

Solver::Solver(std::shared_ptr<const Problem> problem, const SolverSettings& settings, bool batched)
    : problem_(std::move(problem)) {
  detail::require(problem_ != nullptr, "problem must not be null");
  optimizer_ = std::make_unique<detail::Optimizer>(*problem_, settings, 0, batched);
  given_thetas_ = std::make_unique<detail::GivenThetas>(*optimizer_);
}

Solver::Solver(Solver&&) noexcept = default;
Solver& Solver::operator=(Solver&&) noexcept = default;
Solver::~Solver() = default;

Plan Solver::make_plan() const { return detail::make_plan(*problem_); }

int Solver::solve_some(const Start& start, const double* thetas, int count, Outcome* outcomes) {
  detail::Result results[detail::kMaxLanes];
  optimizer_->start_afresh();
  count = optimizer_->solve_some(optimizer_->complete(start), thetas, count, results);
  std::copy_n(results, count, outcomes);
  return count;
}

void Solver::extract(int index, Plan& plan) const { optimizer_->last().extract(index, plan); }

void Solver::solve(const Start& start, const double* thetas, int count, Plan* plans) {
  require_finite(*problem_, start);
  given_thetas_->solve(optimizer_->complete(start), thetas, count, plans);
}

bool Solver::roll_out(const Start& start, Plan& plan) {
  const bool is_finite = std::isfinite(optimizer_->single().roll_out(optimizer_->complete(start)));
  extract(0, plan);
  return is_finite;
}

Expansion Solver::expand(const Start& start, double theta) {
  require_finite(*problem_, start);
  const detail::LocalModel model =
      detail::local_model(*optimizer_, optimizer_->complete(start), theta);
  // Only what concerns the model's own states and controls is kept.
  const detail::Layout& layout = optimizer_->layout();
  const int n = layout.states;
  const int a = layout.n + layout.k;
  const int size = layout.n + layout.m;
  const auto crop = [&](const std::vector<double>& source, int rows, int columns, int kept_rows,
                        int kept_columns) {
    std::vector<double> kept;
    for (std::size_t at = 0; at < source.size(); at += static_cast<std::size_t>(rows) * columns) {
      for (int i = 0; i < kept_rows; ++i) {
        for (int j = 0; j < kept_columns; ++j) {
          const int column = layout.command_slot(j);
          kept.push_back(column < columns ? source[at + layout.command_slot(i) * columns + column]
                                          : 0);
        }
      }
    }
    return kept;
  };
  Expansion expansion{model.cost,
                      crop(model.a, a, a, n, n),
                      {},
                      crop(model.gradient, 1, size, 1, n + layout.m),
                      crop(model.hessian, size, size, n + layout.m, n + layout.m),
                      crop(model.noise_factor, a, layout.shocks, n, n),
                      crop(model.noise_slope, 1, size, 1, n + layout.m),
                      crop(model.value_weight, a, a, n, n)};
  for (const double* b = model.b.data(); b != model.b.data() + model.b.size(); b += a * layout.m) {
    expansion.b.insert(expansion.b.end(), b, b + n * layout.m);
  }
  return expansion;
}

void Solver::repeat_backward_pass(int times) { optimizer_->last().repeat_backward_pass(times); }

void Solver::keep_history(std::size_t capacity) { optimizer_->history().reserve(capacity); }

const std::vector<Iteration>& Solver::history() const { return optimizer_->history().rows(); }

std::vector<Plan> solve(const std::shared_ptr<const Problem>& problem, const Start& start,
                        const std::vector<double>& thetas, const SolverSettings& settings,
                        int threads) {
  constexpr std::size_t kThetasPerTask = 64;
  detail::require(problem != nullptr, "problem must not be null");
  const double numbers =
      (problem->horizon() + 1.0) * (problem->states() + 1) * (problem->controls() + 1);
  detail::require_memory(static_cast<double>(thetas.size()) * (8 * numbers + sizeof(Plan)),
                         std::to_string(thetas.size()) + " values of theta");
  std::vector<Plan> plans(thetas.size());
  if (problem->model().is_costly()) threads = 1;
  detail::parallel_for(thetas.size(), kThetasPerTask, threads, [&](detail::Range range) {
    const auto count = static_cast<int>(range.end - range.begin);
    Solver solver(problem, settings, count > 1);
    std::fill_n(&plans[range.begin], count, solver.make_plan());
    solver.solve(start, &thetas[range.begin], count, &plans[range.begin]);
  });
  return plans;
}

}  // namespace d3roc
