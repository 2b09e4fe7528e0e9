#include "control/bracket.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

// The search ends when interpolation promises less than this share of the objective.
constexpr double kTolerance = 5e-4;
constexpr double kFirstSpacing = 0.3;
constexpr double kMaxStride = 4;
constexpr double kResolution = 1 + 2e-4;

}  // namespace

void Bracket::add(const double* thetas, const double* objectives, int count) {
  for (int i = 0; i < count; ++i) {
    if (count_ == static_cast<int>(points_.size())) {
      const auto [left, best, right] = valley();
      points_ = {*best, *(left ? left : best), *(right ? right : best)};
      count_ = 3;
    }
    if (thetas[i] > 0) points_[count_++] = {thetas[i], objectives[i]};
  }
}

Bracket::Valley Bracket::valley() const {
  const Point* const end = points_.data() + count_;
  const auto is_better = [](const Point& a, const Point& b) {
    return a.objective < b.objective || (a.objective == b.objective && a.theta < b.theta);
  };
  Valley found{nullptr, std::min_element(points_.data(), end, is_better), nullptr};
  const double theta = found.best->theta;
  for (const Point* point = points_.data(); point != end; ++point) {
    // Between closer points, the error of the solves would pass for a slope.
    if (point->theta < theta / kResolution && (!found.left || point->theta > found.left->theta))
      found.left = point;
    if (point->theta > theta * kResolution && (!found.right || point->theta < found.right->theta))
      found.right = point;
  }
  return found;
}

void Bracket::spread(double first, double spacing) {
  spacing_ = spacing;
  const double ratio = std::exp(spacing);
  thetas_[0] = std::exp(std::clamp(first, -600.0, 600.0));
  for (int i = 1; i < kCandidates; ++i) thetas_[i] = thetas_[i - 1] * ratio;
}

bool Bracket::propose(double theta) {
  if (rounds_++ == 0) spacing_ = kFirstSpacing;
  if (count_ == 0) {
    spread(std::log(theta) - 3 * spacing_, spacing_);
    return true;
  }
  const auto [lower, best, higher] = valley();
  const double position = std::log(best->theta);
  if (!lower || !higher) {
    // The minimum lies outside. Stride faster each time, and fastest while nothing is feasible.
    const double growth = (std::isfinite(best->objective) ? 1.5 : 4.0) * (rounds_ > 2 ? 2 : 1);
    const double stride = std::min(growth * spacing_, kMaxStride);
    spread(position + (lower ? 1 : -kCandidates) * stride, stride);
    return true;
  }

  const Point& left = *lower;
  const Point& right = *higher;
  const double left_gap = std::log(best->theta / left.theta);
  const double right_gap = std::log(right.theta / best->theta);
  const double left_slope = (best->objective - left.objective) / left_gap;
  // By convexity, the left chord's extension bounds what lies between the best and a breakdown.
  double gain = -left_slope * right_gap;
  if (std::isfinite(right.objective)) {
    const double right_slope = (right.objective - best->objective) / right_gap;
    const double bend = (right_slope - left_slope) / (left_gap + right_gap);
    const double slope = left_slope + bend * left_gap;
    // The parabola's promise, and an allowance for the objective not being one over wide gaps.
    gain = bend > 0 ? slope * slope / (4 * bend) + 0.1 * bend * left_gap * right_gap : 0;
  }
  if (gain <= kTolerance * std::abs(best->objective) || left_gap + right_gap < 2e-3) return false;
  const double spacing = (left_gap + right_gap) / (kCandidates + 1);
  spread(position - left_gap + spacing, spacing);
  return true;
}

}  // namespace d3roc::detail
