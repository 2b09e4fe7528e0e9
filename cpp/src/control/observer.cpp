#include "control/observer.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/model/geometry.hpp"
#include "noise/memory_filter.hpp"

namespace d3roc::detail {
namespace {

// The noise's size is a running mean of squared innovations, over about the last twenty steps.
constexpr double kAdaptationRate = 0.05;
// Of the present variance: the most that one wild measurement counts for.
constexpr double kLargestSquare = 25;
// Of the fitted deviation. Without a floor, a quiet stretch would make the next bump a catastrophe.
constexpr double kSmallestScale = 0.5;
constexpr double kLargestScale = 1e3;

double adapted(double scale, double standardized) {
  const double square = std::min(standardized * standardized, kLargestSquare);
  return std::clamp(scale * std::sqrt(1 + kAdaptationRate * (square - 1)), kSmallestScale,
                    kLargestScale);
}

}  // namespace

Observer::Observer(const Problem& problem, const Layout& layout, bool adapts)
    : problem_(problem),
      layout_(layout),
      adapts_(adapts),
      dynamics_(problem.model(), layout),
      channels_(problem.noise()),
      z_(layout.n + layout.m),
      predicted_(layout.n),
      noise_(layout.states),
      map_(static_cast<std::size_t>(layout.states) * problem.model().shape().noise_map_columns),
      basis_(map_.size()),
      mean_(layout.c),
      variance_(layout.c),
      slopes_(channels_.slope_count()) {}

void Observer::update(const Plan& last, const double* applied, const double* x, Conditions& now) {
  std::copy_n(last.x.data(), layout_.states, z_.data());
  std::copy(now.commands.begin(), now.commands.end(), z_.begin() + layout_.states);
  std::copy_n(applied, layout_.m, z_.begin() + layout_.n);
  std::copy_n(z_.begin() + layout_.states + layout_.m, now.commands.size(), now.commands.begin());
  const Noise& noise = problem_.noise();
  if (!noise.has_memory() && !adapts_) return;

  dynamics_.set_parameters(last.conditions.parameters.data());
  find_noise(x, now);
  channels_.evaluate(dynamics_.model_point(z_.data()), 1, 0,
                     {variance_.data(), slopes_.data(), mean_.data(), slopes_.data()});
  for (int j = 0; j < layout_.c; ++j) {
    const double residual = noise_[j] - mean_[j];
    const double deviation =
        now.noise_scale[j] * std::sqrt(variance_[j] * noise.mixing()[j * (layout_.c + 1)]);
    if (!std::isfinite(residual) || !(deviation > 0)) continue;
    MemoryFilter filter{now.disturbance[j], now.uncertainty[j], now.innovation[j]};
    const double innovation = filter.observe(noise.channels()[j].memory, residual, deviation);
    now.disturbance[j] = noise.channels()[j].memory.kappa != 0 ? filter.estimate : 0;
    now.uncertainty[j] = filter.uncertainty;
    now.innovation[j] = filter.innovation;
    if (adapts_) now.noise_scale[j] = adapted(now.noise_scale[j], innovation / deviation);
  }
}

// The w that best explains the way from `z_` to `x`.
void Observer::find_noise(const double* x, Conditions& now) {
  const ModelShape& shape = problem_.model().shape();
  dynamics_.step<baseline::kDynamic>(z_.data(), 0, predicted_.data());
  std::copy_n(x, layout_.states, noise_.data());
  baseline::move_near(shape, predicted_.data(), noise_.data());
  for (int i = 0; i < layout_.states; ++i) noise_[i] -= predicted_[i];
  if (!map_.empty()) return undo_noise_map();
  // When a quaternion is reported as its negative, so is all noise on it from now on.
  for (const auto& quaternion : shape.quaternions) {
    if (baseline::hemisphere(quaternion, x, predicted_.data()) > 0) continue;
    for (const int i : quaternion) {
      noise_[i] = -noise_[i];
      now.disturbance[i] = -now.disturbance[i];
    }
  }
}

// Least squares by Gram-Schmidt. A column that adds nothing new gets no noise.
void Observer::undo_noise_map() {
  const int n = layout_.states;
  const int c = layout_.c;
  dynamics_.noise_map(dynamics_.model_point(z_.data()), 0, map_.data());
  const auto overlap = [&](int j, const double* other, int stride) {
    double sum = 0;
    for (int i = 0; i < n; ++i) sum += basis_[j * n + i] * other[i * stride];
    return sum;
  };
  for (int j = 0; j < c; ++j) {
    double* const column = &basis_[j * n];
    for (int i = 0; i < n; ++i) column[i] = map_[i * c + j];
    const double whole = overlap(j, column, 1);
    for (int p = 0; p < j; ++p) {
      const double share = overlap(p, column, 1);
      for (int i = 0; i < n; ++i) column[i] -= share * basis_[p * n + i];
    }
    const double rest = overlap(j, column, 1);
    for (int i = 0; i < n; ++i) column[i] *= rest > 1e-20 * whole ? 1 / std::sqrt(rest) : 0;
  }
  for (int j = c - 1; j >= 0; --j) {
    const double length = overlap(j, &map_[j], c);
    predicted_[j] = length > 0 ? overlap(j, noise_.data(), 1) / length : 0;
    for (int i = 0; i < n; ++i) noise_[i] -= predicted_[j] * map_[i * c + j];
  }
  std::copy_n(predicted_.data(), c, noise_.data());
}

}  // namespace d3roc::detail
