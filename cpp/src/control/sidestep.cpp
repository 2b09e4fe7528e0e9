#include "control/sidestep.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "control/path/clearance.hpp"
#include "control/path/trim.hpp"

namespace d3roc::detail {
namespace {

// Of the way that is left to go. A margin keeps a plan a little clear of what holds it up.
constexpr double kTouching = 0.05;
// The plan that follows the moved reference need not reach it.
constexpr double kOvershoot = 1.2;

// Points have no outline. So this moves sideways from the touch until the way ahead is free.
std::optional<double> passing_line_of(const PointObstacles& points, double x, double y,
                                      double bearing, const double* across) {
  constexpr int kMostOffsets = 60;
  constexpr int kLookAhead = 6;
  const double step = points.thickness() / 2;
  for (int i = 1; i <= kMostOffsets; ++i) {
    const double own[] = {x + i * step * across[0], y + i * step * across[1]};
    bool is_free = true;
    for (int k = 0; k <= kLookAhead && is_free; ++k) {
      is_free = points.clearance(own[0] + k * step * std::cos(bearing),
                                 own[1] + k * step * std::sin(bearing), bearing, step) > 0;
    }
    if (is_free) return own[0] * across[0] + own[1] * across[1];
  }
  return std::nullopt;
}

}  // namespace

Sidestep::Sidestep(const Problem& problem) : problem_(problem) {
  const Layout layout(loop_of(problem));
  for_each_term(problem, layout, [&](const Term& term, int parameter) {
    const double any[] = {1, 0};
    const std::vector<int>& inputs = term.function().inputs();
    if (inputs.size() >= 2 && *std::max_element(inputs.begin(), inputs.end()) < layout.states &&
        (PointObstacles::of(term.function()) ||
         term.function().passing_line(0, term.parameters().values.data(), any, 1)))
      obstacles_.emplace_back(term, layout, 0, parameter);
  });
  if (obstacles_.empty()) return;
  goal_ = nominal_point(problem);
  reference_.resize((problem.horizon() + std::size_t{1}) * problem.states());
}

Sidestep::Touch Sidestep::last_touch(const Plan& plan, const double* parameters) {
  const int n = problem_.states();
  const double* aim = &reference_[reference_.size() - n];
  for (int t = problem_.horizon(); t > 0; --t) {
    const double* x = &plan.x[t * n];
    Touch nearest{nullptr, t};
    double deepest = -std::numeric_limits<double>::infinity();
    for (Obstacle& obstacle : obstacles_) {
      const double dx = aim[obstacle.slot(0)] - x[obstacle.slot(0)];
      const double dy = aim[obstacle.slot(1)] - x[obstacle.slot(1)];
      obstacle.put(0, t, x);
      obstacle.linearize(1, parameters);
      for (int row = 0; row < obstacle.rows(); ++row) {
        const double depth = obstacle.value(0, row);
        const bool is_in_the_way =
            dx * obstacle.slope(0, row, 0) + dy * obstacle.slope(0, row, 1) > 0;
        if (!is_in_the_way || depth < std::max(-kTouching * std::hypot(dx, dy), deepest)) continue;
        deepest = depth;
        nearest.obstacle = &obstacle;
      }
    }
    if (nearest.obstacle) return nearest;
  }
  return {};
}

const double* Sidestep::reference(const Task& task, const Plan& plan, double side) {
  if (obstacles_.empty()) return nullptr;
  const std::size_t n = problem_.states();
  for (std::size_t at = 0; at < reference_.size(); ++at)
    reference_[at] = task.reference ? task.reference[at] : goal_[at % n];
  const double* const parameters = task.conditions->parameters.data();
  const auto [obstacle, stage] = last_touch(plan, parameters);
  if (!obstacle) return nullptr;

  const int ix = obstacle->slot(0);
  const int iy = obstacle->slot(1);
  const double* aim = &reference_[reference_.size() - n];
  const double bearing = std::atan2(aim[iy] - task.x0[iy], aim[ix] - task.x0[ix]);
  const double across[] = {-side * std::sin(bearing), side * std::cos(bearing)};
  const Function& function = obstacle->term().function();
  const PointObstacles* const points = PointObstacles::of(function);
  const std::optional<double> line =
      points
          ? passing_line_of(*points, plan.x[stage * n + ix], plan.x[stage * n + iy], bearing,
                            across)
          : function.passing_line(stage, obstacle->parameters_at(stage, parameters), across, side);
  if (!line) return nullptr;
  const double shift = kOvershoot * (*line - aim[ix] * across[0] - aim[iy] * across[1]);
  for (std::size_t at = 0; at < reference_.size(); at += n) {
    reference_[at + ix] += shift * across[0];
    reference_[at + iy] += shift * across[1];
  }
  return reference_.data();
}

}  // namespace d3roc::detail
