// The Kalman filter of one component's persistent part. Fits, likelihoods and controllers share it.
#pragma once

#include <algorithm>
#include <cmath>

#include "d3roc/noise.hpp"

namespace d3roc::detail {

struct MemoryFilter {
  /// Standard deviations. An innovation beyond them moves the estimate no further.
  static constexpr double kGate = 5;

  /// At the start of a run, when b may be anywhere in its typical range.
  static MemoryFilter fresh(const Memory& memory) {
    return {0, memory.kappa * memory.kappa / (1 - memory.rho * memory.rho), 0};
  }

  /// Takes w - mean, and the deviation of e. Returns the innovation, scaled to that deviation.
  double observe(const Memory& memory, double residual, double deviation) {
    const double spread = std::sqrt(1 + uncertainty);
    const double error = residual - estimate;
    // An outlier makes two innovations of opposite sign. Two alike are a real change.
    const double gate = kGate * deviation * spread;
    const double believed =
        std::clamp(error, std::min(innovation, 0.0) - gate, std::max(innovation, 0.0) + gate);
    const double gain = (memory.rho * uncertainty + memory.kappa) / (1 + uncertainty);
    const double decay = memory.rho - memory.kappa;
    estimate = memory.rho * estimate + gain * believed;
    uncertainty = uncertainty > 1e-12 ? decay * decay * uncertainty / (1 + uncertainty) : 0;
    innovation = error;
    return error / spread;
  }

  double estimate;     ///< of b
  double uncertainty;  ///< the variance of its error, over that of e
  double innovation;   ///< the last one
};

}  // namespace d3roc::detail
