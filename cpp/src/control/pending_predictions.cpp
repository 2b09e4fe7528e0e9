#include "control/pending_predictions.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

// In steps. A loop that runs faster than its model has only some of its plans judged.
constexpr double kLeastSpacing = 0.5;

}  // namespace

PendingPredictions::PendingPredictions(int stages, int states) : gap_(states) {
  ring_.assign(static_cast<std::size_t>(stages / kLeastSpacing) + 2, {0, {}, 0, 0, 0, gap_, gap_});
}

void PendingPredictions::add(const ConstraintPrediction& said, double margin, const double* slope,
                             const double* path, int horizon) {
  if (count == capacity() || (count > 0 && at(count - 1).age < kLeastSpacing)) return;
  PendingPrediction& own = at(count++);
  const auto n = static_cast<std::ptrdiff_t>(gap_.size());
  const double* x = path + said.stage * n;
  double before = 0;
  double after = 0;
  for (std::ptrdiff_t i = 0; i < n; ++i) {
    own.slope[i] = slope[i];
    own.x[i] = x[i];
    before += slope[i] * (x[i] - x[i - n]);
    after += slope[i] * (said.stage < horizon ? x[i + n] - x[i] : x[i] - x[i - n]);
  }
  own.age = 0;
  own.said = said;
  own.margin = margin;
  own.rate = (before + after) / 2;
  own.curvature = after - before;
}

std::optional<DuePrediction> PendingPredictions::advance(double elapsed, const ModelShape& shape,
                                                         const double* x) {
  for (int i = 0; i < count; ++i) at(i).age += elapsed;
  const PendingPrediction* due = nullptr;
  for (; count > 0 && at(0).age + std::min(elapsed, 1.0) / 2 > at(0).said.stage; --count) {
    if (at(0).age < at(0).said.stage + 1) due = &at(0);
    first_ = place(1);
  }
  if (!due) return std::nullopt;
  difference(shape, x, due->x.data(), gap_.data());
  const double late = due->age - due->said.stage;
  DuePrediction result{due->said, due->margin,
                       std::inner_product(gap_.begin(), gap_.end(), due->slope.begin(),
                                          -late * (due->rate + late * due->curvature / 2))};
  if (late != 0) result.said.deviation *= std::sqrt(due->age / due->said.stage);
  return result;
}

void PendingPredictions::take_over_from(const PendingPredictions& other) {
  count = std::min(other.count, capacity());
  for (int i = 0; i < count; ++i) at(i) = other.ring_[other.place(i)];
}

}  // namespace d3roc::detail
