#include "estimation/known_state.hpp"

#include <algorithm>
#include <cmath>

#include "estimation/gate.hpp"
#include "estimation/memory_filter.hpp"
#include "kernels/model/geometry.hpp"

namespace d3roc::detail {

KnownState::KnownState(const Loop& loop, const Layout& layout, bool adapts)
    : loop_(loop),
      layout_(layout),
      adapts_(adapts),
      dynamics_(loop.system.model(), layout),
      channels_(loop.system.noise()),
      residual_(loop.system.model()),
      partial_(loop),
      z_(layout.n + layout.m),
      next_(layout.n),
      mean_(layout.c),
      variance_(layout.c),
      slopes_(channels_.slope_count()),
      slow_noise_(layout.estimated()) {}

void KnownState::update(const Belief& last, const double* parameters, Interval& interval,
                        Belief& belief, Conditions& now) {
  const bool learns = loop_.system.noise().has_memory() || adapts_;
  if (!learns && belief.hidden.empty()) return;
  dynamics_.set_parameters(parameters);
  std::copy(last.hidden.begin(), last.hidden.end(),
            std::copy(last.x.begin(), last.x.end(), next_.begin()));
  for (int piece = 0; piece < interval.pieces(); ++piece) {
    std::copy_n(next_.data(), layout_.first_command, z_.data());
    const double* acting = interval.acting(piece);
    for (int j = 0; j < layout_.m; ++j) z_[layout_.acting[j]] = acting[j];
    const double share = interval.share(piece);
    (share == 1 ? dynamics_ : partial_.lasting(share, parameters)).step(z_.data(), 0, next_.data());
  }
  std::copy_n(next_.begin() + layout_.states, belief.hidden.size(), belief.hidden.begin());
  if (learns) learn_noise(z_.data(), belief.x.data(), interval.length(), now);
}

// Over several steps the persistent part adds up, and the rest averages out.
void KnownState::learn_noise(const double* z, const double* x, double steps, Conditions& now) {
  const Noise& noise = loop_.system.noise();
  const double weight = std::min(steps, 1.0);  // a part of a step shows only so much
  const double* const found = find_noise(z, x, now);
  channels_.evaluate(dynamics_.model_point(z), 1, 0,
                     {variance_.data(), slopes_.data(), mean_.data(), slopes_.data()});
  saw_outlier_ = false;
  innovations_ = {};
  for (int i = 0; i < layout_.k; ++i) {
    const int j = layout_.remembered[i];
    slow_noise_[layout_.first_command + i] =
        std::abs(noise.channels()[j].memory.kappa) * now.noise_scale[j] *
        std::sqrt(variance_[j] * noise.mixing()[j * (layout_.c + 1)]);
  }
  for (int j = 0; j < layout_.c; ++j) {
    const double residual = found[j] / steps - mean_[j];
    const double deviation = weight * now.noise_scale[j] *
                             std::sqrt(variance_[j] * noise.mixing()[j * (layout_.c + 1)] / steps);
    if (!std::isfinite(residual) || !(deviation > 0)) continue;
    MemoryFilter filter{now.disturbance[j], now.uncertainty[j], now.innovation[j]};
    const double trusted = residual - (1 - weight) * (residual - filter.estimate);
    const double innovation = filter.observe(noise.channels()[j].memory, trusted, deviation);
    now.disturbance[j] = noise.channels()[j].memory.kappa != 0 ? filter.estimate : 0;
    now.uncertainty[j] = filter.uncertainty;
    now.innovation[j] = filter.innovation;
    saw_outlier_ = saw_outlier_ || std::abs(innovation) > MemoryFilter::kGate * deviation;
    if (!adapts_) continue;
    innovations_.add(innovation / deviation);
    now.noise_scale[j] = adapted(now.noise_scale[j], innovation / deviation);
  }
}

double* KnownState::find_noise(const double* z, const double* x, Conditions& now) {
  std::copy_n(next_.data(), layout_.states, residual_.predicted());
  if (residual_.map()) {
    std::fill_n(residual_.map(), layout_.states * layout_.c, 0.0);
    dynamics_.noise_map(dynamics_.model_point(z), 0, residual_.map());
    return residual_.explain(x);
  }
  double* const noise = residual_.explain(x);
  // When a quaternion is reported as its negative, so is all noise on it from now on.
  for (const auto& quaternion : loop_.system.model().shape().quaternions) {
    if (baseline::hemisphere(quaternion, x, next_.data()) > 0) continue;
    for (const int i : quaternion) {
      noise[i] = -noise[i];
      now.disturbance[i] = -now.disturbance[i];
    }
  }
  return noise;
}

}  // namespace d3roc::detail
