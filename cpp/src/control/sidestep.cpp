#include "control/sidestep.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "control/guessed_path.hpp"
#include "kernels/model/polygon.hpp"

namespace d3roc::detail {
namespace {

// Of the way that is left to go. A margin keeps a plan a little clear of what holds it up.
constexpr double kTouching = 0.05;
// The plan that follows the moved reference need not reach it.
constexpr double kOvershoot = 1.2;

}  // namespace

Sidestep::Sidestep(const Problem& problem) : problem_(problem) {
  for (const Polygon& polygon : problem.region_costs().polygons) polygons_.push_back(&polygon);
  for (const Requirement& each : problem.requirements()) {
    if (const auto* polygon = std::get_if<Polygon>(&each.term)) polygons_.push_back(polygon);
  }
  if (polygons_.empty()) return;
  goal_ = usual_point(problem);
  reference_.resize((problem.horizon() + std::size_t{1}) * problem.states());
}

Sidestep::Touch Sidestep::last_touch(const Plan& plan) const {
  const int n = problem_.states();
  const double* aim = &reference_[reference_.size() - n];
  for (int t = problem_.horizon(); t > 0; --t) {
    const double* x = &plan.x[t * n];
    Touch nearest{nullptr, t};
    double deepest = -std::numeric_limits<double>::infinity();
    for (const Polygon* polygon : polygons_) {
      const double dx = aim[polygon->states[0]] - x[polygon->states[0]];
      const double dy = aim[polygon->states[1]] - x[polygon->states[1]];
      baseline::each_contact(*polygon, t, x, [&](const baseline::Contact<double>& contact) {
        const bool is_in_the_way = dx * contact.slopes[0] + dy * contact.slopes[1] > 0;
        if (!is_in_the_way || contact.depth < std::max(-kTouching * std::hypot(dx, dy), deepest))
          return;
        deepest = contact.depth;
        nearest.polygon = polygon;
      });
    }
    if (nearest.polygon) return nearest;
  }
  return {};
}

const double* Sidestep::reference(const Task& task, const Plan& plan, double side) {
  if (polygons_.empty()) return nullptr;
  const std::size_t n = problem_.states();
  for (std::size_t at = 0; at < reference_.size(); ++at)
    reference_[at] = task.reference ? task.reference[at] : goal_[at % n];
  const auto [polygon, stage] = last_touch(plan);
  if (!polygon) return nullptr;

  const int ix = polygon->states[0];
  const int iy = polygon->states[1];
  const double* aim = &reference_[reference_.size() - n];
  const double bearing = std::atan2(aim[iy] - task.x0[iy], aim[ix] - task.x0[ix]);
  const double across[] = {-side * std::sin(bearing), side * std::cos(bearing)};
  const double* corners = baseline::corners_at(*polygon, stage);
  double shift = -std::numeric_limits<double>::infinity();
  for (int i = 0; i < polygon->corner_count; ++i, corners += 2)
    shift =
        std::max((corners[0] - aim[ix]) * across[0] + (corners[1] - aim[iy]) * across[1], shift);
  double half_width = 0;
  for (std::size_t at = 0; at < polygon->footprint.size(); at += 3)
    half_width =
        std::max(polygon->footprint[at + 2] - side * polygon->footprint[at + 1], half_width);
  shift = kOvershoot * (shift + polygon->radius + half_width);
  for (std::size_t at = 0; at < reference_.size(); at += n) {
    reference_[at + ix] += shift * across[0];
    reference_[at + iy] += shift * across[1];
  }
  return reference_.data();
}

}  // namespace d3roc::detail
