// The forward passes: rolling a policy out, and expanding the problem along the result.
#pragma once

#include "kernels/ddp/workspace.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class Rollout {
 public:
  explicit Rollout(Workspace<T>& workspace) : w_(workspace), sizes_{workspace.n, workspace.m} {}

  /// Fills the nominal trajectory from the starting policy.
  void start(const Start& start) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const auto& quadratics = w_.problem.cost().quadratics;
    for (int i = 0; i < n; ++i) w_.nominal->z[0][i] = w_.trial->z[0][i] = start.x0[i];
    lanes_agree_ = true;
    T* error = w_.scratch[0];
    run(*w_.nominal, [&](int t, const T* x, T* u) {
      for (int j = 0; j < m; ++j) {
        u[j] = start.u ? start.u[t * m + j] : quadratics.empty() ? 0.0 : quadratics[0].u_ref[j];
      }
      if (!start.gains) return;
      for (int i = 0; i < n; ++i) error[i] = x[i] - start.x[t * n + i];
      for (const int i : w_.problem.model().shape().angles) error[i] = wrap_angle(error[i]);
      for (int j = 0; j < m; ++j) u[j] += row_times(start.gains + (t * m + j) * n, error, n);
    });
  }

  /// Fills the trial trajectory from u = nominal u + length * direction + K (x - nominal x). A lane
  /// of length zero repeats the nominal trajectory exactly.
  void trial(const T& length) {
    const int n = sizes_.n();
    lanes_agree_ = kWidth<T> == 1;
    const MaskOf<T> moves = length > T(0.0);
    run(*w_.trial, [&](int t, const T* x, T* u) {
      const T* nominal = w_.nominal->z[t];
      for (int j = 0; j < sizes_.m(); ++j) {
        T change = length * w_.direction[t][j];
        for (int i = 0; i < n; ++i) change += w_.gains[t][j * n + i] * (x[i] - nominal[i]);
        u[j] = select(moves, nominal[n + j] + change, nominal[n + j]);
      }
    });
  }

  void expand() {
    const Trajectory<T>& path = *w_.nominal;
    const bool has_noise_terms = w_.noise.needs_expansion();
    if (lanes_agree_ && w_.dynamics.is_taped()) {
      w_.dynamics.jacobians_along(path.z, w_.horizon, w_.a, w_.b);
    } else if (!w_.jacobians_are_constant) {
      for (int t = 0; t < w_.horizon; ++t) {
        if (has_noise_terms) {
          // The bias is added to entries that a built-in model takes to be zero already.
          View<T, kDynamic>{w_.a[t], w_.n * w_.n}.fill(0.0);
          View<T, kDynamic>{w_.b[t], w_.n * w_.m}.fill(0.0);
        }
        w_.dynamics.template jacobians<S::kN>(path.z[t], w_.a[t], w_.b[t]);
      }
    }
    for (int t = 0; t < w_.horizon && has_noise_terms; ++t) {
      w_.noise.expand(path.z[t], path.noise, t, w_.a[t], w_.b[t]);
    }
    for (int t = 0; t <= w_.horizon && w_.cost.hessian_depends_on_trajectory(); ++t) {
      for (int i = 0; i < sizes_.z(); ++i) w_.gradient[t][i] = path.gradient[t][i];
      w_.cost.expand(w_.cost_point(path, t), w_.gradient[t], w_.hessian_at(t));
    }
  }

 private:
  template <class Policy>
  D3ROC_INLINE void run(Trajectory<T>& path, Policy policy) {
    const int n = sizes_.n();
    const double* lower = w_.problem.u_min().data();
    const double* upper = w_.problem.u_max().data();
    for (int t = 0; t < w_.horizon; ++t) {
      T* z = path.z[t];
      policy(t, z, z + n);
      for (int j = 0; j < sizes_.m(); ++j) z[n + j] = clamp(z[n + j], lower[j], upper[j]);
      w_.dynamics.template step<S::kN>(z, path.z[t + 1]);
      if (!w_.noise.has_mean()) continue;
      if (w_.noise.varies()) w_.noise.evaluate(z, path.noise, t, 1);
      w_.noise.add_mean(path.noise, t, path.z[t + 1]);
    }
    // Without a mean the stages do not wait for the noise, and its look-ups can overlap.
    if (w_.noise.varies() && !w_.noise.has_mean()) {
      w_.noise.evaluate(path.z[0], path.noise, 0, w_.horizon);
    }
    score(path);
  }

  __attribute__((noinline)) void score(Trajectory<T>& path) {
    T cost = 0.0;
    T magnitude = 0.0;
    for (int t = 0; t <= w_.horizon; ++t) {
      const T stage = w_.cost.value(sizes_, w_.cost_point(path, t), path.gradient[t]);
      // Zero times a coordinate is NaN unless that is finite, even if the cost ignores it.
      T coordinates = 0.0;
      for (int i = 0; i < sizes_.z(); ++i) coordinates += path.z[t][i];
      cost += stage + 0.0 * coordinates;
      magnitude += abs(stage);
    }
    path.cost = cost;
    path.magnitude = magnitude;
  }

  Workspace<T>& w_;
  S sizes_;
  bool lanes_agree_ = true;  // until each has taken a step of its own
};

}  // namespace d3roc::D3ROC_ISA
