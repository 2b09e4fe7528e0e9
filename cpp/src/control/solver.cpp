#include "d3roc/solver.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/ddp/cost_terms.hpp"
#include "support/parallel.hpp"

namespace d3roc {
namespace {

// Past this size a single solve fills the vector registers by itself, and eight overflow the cache.
constexpr int kMaxStatesInLanes = 16;

void require_finite(const Problem& problem, const Start& start) {
  const auto n = static_cast<std::size_t>(problem.states());
  const auto stages = static_cast<std::size_t>(problem.horizon());
  detail::require_finite(start.x0, n, "x0");
  if (start.reference) detail::require_finite(start.reference, (stages + 1) * n, "reference");
  if (start.u) detail::require_finite(start.u, stages * problem.controls(), "u_init");
}

}  // namespace

detail::Engine::Engine() = default;
detail::Engine::~Engine() = default;

Solver::Solver(std::shared_ptr<const Problem> problem, const SolverSettings& settings, bool batched)
    : problem_(std::move(problem)) {
  detail::require(problem_ != nullptr, "problem must not be null");
  detail::require(settings.max_iterations >= 0, "max_iterations must not be negative");
  detail::require(settings.tolerance >= 0, "tolerance must not be negative");
  const detail::KernelTable& kernels = detail::kernels();
  single_.reset(kernels.new_single_engine(*problem_, settings));
  if (batched && !problem_->model().is_costly() && problem_->states() <= kMaxStatesInLanes) {
    lanes_.reset(kernels.new_lane_engine(*problem_, settings));
  }
  last_ = single_.get();
  neutral_ = make_plan();
}

Solver::Solver(Solver&&) noexcept = default;
Solver& Solver::operator=(Solver&&) noexcept = default;
Solver::~Solver() = default;

Plan Solver::make_plan() const {
  const auto stages = static_cast<std::size_t>(problem_->horizon());
  Plan plan;
  plan.x.resize((stages + 1) * problem_->states());
  plan.u.resize(stages * problem_->controls());
  plan.gains.resize(plan.u.size() * problem_->states());
  return plan;
}

int Solver::solve_some(const Start& start, const double* thetas, int count, Outcome* outcomes) {
  last_ = lanes_ && count > 1 ? lanes_.get() : single_.get();
  count = std::min(count, last_->width());
  for (int i = 0; i < count; ++i) {
    detail::require(thetas[i] >= 0 && std::isfinite(thetas[i]),
                    "theta must be finite and not negative");
  }
  last_->solve(start, thetas, count, outcomes);
  return count;
}

void Solver::extract(int index, Plan& plan) const { last_->extract(index, plan); }

void Solver::solve(const Start& start, const double* thetas, int count, Plan* plans) {
  require_finite(*problem_, start);
  const auto solve_into = [&](const Start& from, const double* some, int left, Plan* targets) {
    Outcome outcomes[detail::kMaxLanes];
    const int solved = solve_some(from, some, left, outcomes);
    for (int i = 0; i < solved; ++i) {
      static_cast<Outcome&>(targets[i]) = outcomes[i];
      targets[i].objective = outcomes[i].risk;
      extract(i, targets[i]);
    }
    return solved;
  };
  for (int done = 0; done < count;) {
    done += solve_into(start, thetas + done, count - done, plans + done);
  }

  // A poor first guess, such as a car at rest that cannot steer, can break down where the
  // optimum would not.
  const auto broke = [](const Plan& plan) { return plan.status == Status::kBreakdown; };
  if (std::none_of(plans, plans + count, broke)) return;
  const double zero = 0;
  solve_into(start, &zero, 1, &neutral_);
  const Start neutral{start.x0, start.reference, neutral_.u.data(),
                      nullptr,  nullptr,         start.deadline};
  for (int i = 0; i < count && neutral_.ok; ++i) {
    if (broke(plans[i])) solve_into(neutral, thetas + i, 1, plans + i);
  }
}

bool Solver::roll_out(const Start& start, Plan& plan) {
  const bool is_finite = single_->roll_out(start);
  single_->extract(0, plan);
  return is_finite;
}

Expansion Solver::expand(const Start& start, double theta) {
  require_finite(*problem_, start);
  const auto stages = static_cast<std::size_t>(problem_->horizon());
  const auto n = static_cast<std::size_t>(problem_->states());
  const std::size_t size = n + problem_->controls();
  Expansion expansion;
  expansion.a.resize(stages * n * n);
  expansion.b.resize(stages * n * (size - n));
  expansion.gradient.resize((stages + 1) * size);
  expansion.hessian.resize((stages + 1) * size * size);
  expansion.noise_factor = expansion.value_weight = expansion.a;
  expansion.noise_slope.resize(stages * size);
  single_->expand(start, theta, expansion);
  return expansion;
}

void Solver::repeat_backward_pass(int times) { last_->repeat_backward_pass(times); }

std::vector<Plan> solve(const std::shared_ptr<const Problem>& problem, const Start& start,
                        const std::vector<double>& thetas, const SolverSettings& settings,
                        int threads) {
  constexpr std::size_t kThetasPerTask = 64;
  std::vector<Plan> plans(thetas.size());
  if (problem && problem->model().is_costly()) threads = 1;
  detail::parallel_for(thetas.size(), kThetasPerTask, threads, [&](detail::Range range) {
    const auto count = static_cast<int>(range.end - range.begin);
    Solver solver(problem, settings, count > 1);
    std::fill_n(&plans[range.begin], count, solver.make_plan());
    solver.solve(start, &thetas[range.begin], count, &plans[range.begin]);
  });
  return plans;
}

double trajectory_cost(const Problem& problem, const double* x, const double* u,
                       const double* reference, int steps) {
  const std::size_t n = problem.states();
  const std::size_t m = problem.controls();
  baseline::CostTerms<double> terms(problem);
  std::vector<double> z(n + m);
  std::vector<double> gradient(n + m);
  double total = 0;
  for (int t = 0; t <= steps; ++t) {
    std::copy_n(x + t * n, n, z.data());
    if (t < steps) std::copy_n(u + t * m, m, z.data() + n);
    total += terms.value(baseline::AnySizes{problem.states(), problem.controls()},
                         {z.data(), reference ? reference + t * n : nullptr, t, t == steps},
                         gradient.data());
  }
  return total;
}

}  // namespace d3roc
