#include "control/bracket.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

// The search ends when interpolation promises less than this share of the objective.
constexpr double kTolerance = 5e-4;
constexpr double kMaxStride = 4;

}  // namespace

Bracket::Bracket(double theta, double sensitivity) {
  // As wide as can still meet the tolerance in one round.
  const double spacing =
      sensitivity > 0 ? std::clamp(2.0 * std::sqrt(2 * kTolerance / sensitivity), 0.03, 0.3) : 0.6;
  propose(std::log(theta) - 3 * spacing, spacing);
}

void Bracket::propose(double first, double spacing) {
  first_ = first;
  spacing_ = spacing;
  const double ratio = std::exp(spacing);
  thetas_[0] = std::exp(first);
  for (int i = 1; i < kCandidates; ++i) thetas_[i] = thetas_[i - 1] * ratio;
}

bool Bracket::update(const double* objectives) {
  for (int i = 0; i < kCandidates; ++i) points_[count_++] = {first_ + i * spacing_, objectives[i]};
  if (count_ == static_cast<int>(points_.size())) return false;
  Point* const begin = points_.data();
  Point* const end = begin + count_;
  std::sort(begin, end, [](const Point& a, const Point& b) { return a.position < b.position; });
  const Point* best = std::min_element(
      begin, end, [](const Point& a, const Point& b) { return a.objective < b.objective; });

  if (best == begin || best == end - 1) {
    // The minimum lies outside. Stride faster each time, and fastest while nothing is feasible.
    const double growth =
        (std::isfinite(best->objective) ? 1.5 : 4.0) * (count_ > kCandidates ? 2 : 1);
    const double stride = std::min(growth * spacing_, kMaxStride);
    propose(best->position + (best == begin ? -kCandidates : 1) * stride, stride);
    return true;
  }

  const Point& left = best[-1];
  const Point& right = best[1];
  const double left_gap = best->position - left.position;
  const double right_gap = right.position - best->position;
  const double left_slope = (best->objective - left.objective) / left_gap;
  // By convexity, the left chord's extension bounds what lies between the best and a breakdown.
  double gain = -left_slope * right_gap;
  if (std::isfinite(right.objective)) {
    const double right_slope = (right.objective - best->objective) / right_gap;
    const double curvature = (right_slope - left_slope) / (left_gap + right_gap);
    const double slope = left_slope + curvature * left_gap;
    // The parabola's promise, and an allowance for the objective not being one over wide gaps.
    gain = curvature > 0 ? slope * slope / (4 * curvature) + 0.1 * curvature * left_gap * right_gap
                         : 0;
  }
  if (gain <= kTolerance * std::abs(best->objective) || left_gap + right_gap < 1e-3) return false;
  const double spacing = (left_gap + right_gap) / (kCandidates + 1);
  propose(left.position + spacing, spacing);
  return true;
}

}  // namespace d3roc::detail
