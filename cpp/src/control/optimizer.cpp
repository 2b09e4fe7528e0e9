#include "control/optimizer.hpp"

#include <algorithm>
#include <cmath>

#include "support/checks.hpp"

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

}  // namespace

Engine::Engine() = default;
Engine::~Engine() = default;

double workspace_bytes(const Problem& problem) {
  const double n = problem.states();
  const double m = problem.controls();
  const bool is_linear = dynamic_cast<const Linear*>(&problem.model()) != nullptr;
  const double matrices = is_linear && !noise_varies(problem) ? n * n : 4 * (n + m) * (n + m);
  return 8.0 * problem.horizon() * (matrices + 8 * n * m + 30 * (n + m));
}

Plan make_plan(const Problem& problem) {
  const auto stages = static_cast<std::size_t>(problem.horizon());
  Plan plan;
  plan.x.resize((stages + 1) * problem.states());
  plan.u.resize(stages * problem.controls());
  plan.gains.resize(plan.u.size() * problem.states());
  return plan;
}

Request following(Request request, const Plan& plan) {
  request.x = plan.x.data();
  request.u = plan.u.data();
  request.gains = plan.gains.data();
  return request;
}

Optimizer::Optimizer(const Problem& problem, const SolverSettings& settings, bool batched)
    : problem_(problem), settings_(settings) {
  require(settings.max_iterations >= 0, "max_iterations must not be negative");
  require(settings.tolerance >= 0, "tolerance must not be negative");
  single_.reset(kernels().new_single_engine(problem, settings));
  if (batched && !problem.model().is_costly() && problem.states() <= kMaxStatesInLanes &&
      kernels().lanes * workspace_bytes(problem) < kMaxBytes / 2) {
    lanes_.reset(kernels().new_lane_engine(problem, settings));
  }
  last_ = single_.get();
  const bool varies = noise_varies(problem);
  seeks_quiet_ = settings.noise_gradient && varies;
  is_convex_ = dynamic_cast<const Linear*>(&problem.model()) != nullptr && !varies &&
               problem.cost().obstacles.empty() && problem.cost().tapes.empty();
}

bool Optimizer::has_time(const Request& request) {
  was_cut_short_ = was_cut_short_ || !last_->has_time(request.deadline);
  return !was_cut_short_;
}

int Optimizer::solve_some(const Request& request, const double* thetas, int count,
                          Result* results) {
  last_ = lanes_ && count > 1 ? lanes_.get() : single_.get();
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
  shaken.nudge = nudge;
  shaken.nudge_pattern = pattern;
  Result result;
  solve_some(shaken, &plan.theta, 1, &result);
  if (!(result.risk < plan.risk - kClearFall * std::abs(plan.risk))) return false;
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
