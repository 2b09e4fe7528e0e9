#include "control/live_points.hpp"

#include <algorithm>

#include "support/checks.hpp"

namespace d3roc::detail {

std::vector<const PointObstacles*> point_obstacles_of(const Problem& problem) {
  std::vector<const PointObstacles*> found;
  for (const std::vector<Term>* terms : {&problem.cost_terms(), &problem.constraint_terms()}) {
    for (const Term& term : *terms) {
      if (const PointObstacles* own = PointObstacles::of(term.function())) found.push_back(own);
    }
  }
  return found;
}

LivePoints::LivePoints(const Problem& problem) : original_(problem) {
  const std::vector<const PointObstacles*> obstacles = point_obstacles_of(problem);
  if (obstacles.empty()) return;
  int capacity = obstacles[0]->capacity();
  for (const PointObstacles* each : obstacles) capacity = std::min(each->capacity(), capacity);
  live_ = std::make_shared<PointObstacles::Live>(capacity);
  std::vector<Term> terms = problem.cost_terms();
  terms.insert(terms.end(), problem.constraint_terms().begin(), problem.constraint_terms().end());
  for (Term& term : terms) {
    if (const PointObstacles* own = PointObstacles::of(term.function()))
      term = {own->reading(live_), term.role(), term.weight(), term.probability()};
  }
  copy_ = problem.with_terms(std::move(terms));
}

void LivePoints::assign(const double* points, int count) {
  require(live_ != nullptr, "points need a problem with PointObstacles, as a cost or a constraint");
  live_->cloud.assign(points, count);
  live_->is_given = true;
}

void LivePoints::forget() {
  if (live_) live_->is_given = false;
}

std::optional<std::vector<double>> LivePoints::given() const {
  if (!live_ || !live_->is_given) return std::nullopt;
  return live_->cloud.points();
}

void LivePoints::restore(const std::optional<std::vector<double>>& points) {
  forget();
  if (live_ && points) assign(points->data(), static_cast<int>(points->size() / 2));
}

}  // namespace d3roc::detail
