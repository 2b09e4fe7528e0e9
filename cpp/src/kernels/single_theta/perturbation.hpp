// A step off a saddle or a flat spot, where the gradient says nothing of where to go.
#pragma once

#include "kernels/passes/workspace.hpp"

namespace d3roc::D3ROC_ISA {

/// Makes it the workspace's step. Each control moves along a slow wave of its own, and the nominal
/// policy's feedback keeps an unstable plant near its trajectory.
inline void write_perturbation(const detail::Perturbation& how, Workspace<double>& w) {
  Policy<double>& policy = w.nominal->policy;
  w.step.policy = &policy;
  // In the metric of the control Hessian, so that units play no part.
  const double energy = 4 * how.size * w.nominal->magnitude / (1.0 * w.horizon * w.m);
  for (int j = 0; j < w.m; ++j) {
    // Multiples of irrational numbers, so that no symmetry of the problem can match them.
    const double index = 1 + j + w.m * how.pattern;
    const double phase = 2.39996 * index;
    const double half_waves = 0.4 + (1 + how.pattern % 11) * std::fmod(0.41421 * index, 1.0);
    // A plan that costs next to nothing may still have to move far.
    const double range = w.u_max[j] - w.u_min[j];
    const double least = how.spans_controls ? (is_finite(range) ? 0.5 * range : 1) : 0;
    for (int t = 0; t < w.horizon; ++t) {
      const double curvature = policy.control_hessian[t][j * (w.m + 1)];
      const double wave = std::cos(phase + 3.14159 * half_waves * t / w.horizon);
      w.step.direction[t][j] = wave * max(curvature > 0 ? sqrt(energy / curvature) : 0, least);
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
