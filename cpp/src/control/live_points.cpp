#include "control/live_points.hpp"

#include <algorithm>

#include "support/checks.hpp"

namespace d3roc::detail {

LivePoints::LivePoints(const Problem& problem) : original_(problem) {
  std::vector<Term> terms = problem.cost_terms();
  terms.insert(terms.end(), problem.constraint_terms().begin(), problem.constraint_terms().end());
  std::optional<int> capacity;
  for (const Term& term : terms) {
    if (const PointObstacles* own = PointObstacles::of(term.function()))
      capacity = std::min(own->capacity(), capacity.value_or(own->capacity()));
  }
  if (!capacity) return;
  live_ = std::make_shared<PointObstacles::Live>(*capacity);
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
