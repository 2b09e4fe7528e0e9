// What the line search adds to a trial's cost: the risk of a policy with the last backward pass's
// gains, beyond its cost and the log-determinant. It needs no factorisation.
#pragma once

#include "kernels/ddp/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class Premium : StageViews<T, S> {
  D3ROC_USE_STAGE_VIEWS(T, S);

 public:
  explicit Premium(Workspace<T>& workspace) : Views(workspace) {}

  T of(const Trajectory<T>& path) {
    if (!w_.noise.has_gradient() && !any(w_.theta > T(0.0))) return 0.0;
    const int n = sizes_.n();
    const int m = sizes_.m();
    Arena<T> arena(w_.scratch[0]);
    auto Vx = arena.template take<kA>(sizes_.a());
    auto worst_mean = arena.template take<kA>(sizes_.a());
    auto dz = arena.template take<S::kZ>(n + m);
    auto lz = arena.template take<S::kZ>(n + m);
    auto Qx = arena.template take<kN>(n);
    auto Qu = arena.template take<kM>(m);
    const auto stage_gradient = [&](int t, const T* hessian) {
      lz.load(w_.slope[t]);
      for (int i = 0; i < n + m; ++i) dz[i] = path.z[t][i] - w_.nominal->z[t][i];
      add_product(lz, View<const T, S::kZ, S::kZ>{hessian, n + m, n + m}, dz);
    };

    stage_gradient(w_.horizon, w_.terminal_hessian[0]);
    Vx.fill(0.0);
    for (int i = 0; i < n; ++i) Vx[i] = lz[i];
    T twice = 0.0;
    for (int t = w_.horizon - 1; t >= 0; --t) {
      // s~ = s + S~ (theta W s), and the risk gains (theta W s)' s~ / 2.
      times_covariance(t, Vx, worst_mean);
      for (int i = 0; i < sizes_.a(); ++i) worst_mean[i] *= w_.theta;
      add_product(Vx, tilted_hessian(t), worst_mean);
      twice += dot(worst_mean, Vx);
      if (w_.noise.has_gradient()) twice += 2.0 * change_in_noise_price(t, path.noise, arena);
      if (t == 0) break;

      stage_gradient(t, w_.hessian[t]);
      const View<const T, kN> by_state{&Vx[0], n};
      Qu.load(&lz[n]);
      add_product(Qu, Bt(t), by_state);
      Qx.load(&lz[0]);
      add_product(Qx, At(t), by_state);
      add_product(Qx, Kt(t), Qu);
      if constexpr (kK != 0) step_back_disturbance(t, arena, by_state, Qu, &Vx[0] + n);
      Qx.store(&Vx[0]);
    }
    return 0.5 * twice;
  }

 private:
  template <class ByState, class ByControl>
  D3ROC_INLINE void step_back_disturbance(int t, Arena<T> arena, const ByState& Vx,
                                          const ByControl& Qu, T* Vb) const {
    const int k = sizes_.k();
    if (k == 0) return;
    auto G = arena.template take<kN, kK>(sizes_.n(), k);
    auto Qb = arena.template take<kK>(k);
    w_.noise.write_coupling(w_.nominal->noise, t, G);
    for (int i = 0; i < k; ++i) Qb[i] = w_.noise.rho()[i] * Vb[i];
    add_product(Qb, transposed(G), Vx);
    add_product(Qb, Kbt(t), Qu);
    Qb.store(Vb);
  }

  // The line search's counterpart of the noise gradient: tr(M (W(path) - W(nominal))) / 2.
  D3ROC_INLINE T change_in_noise_price(int t, const NoisePath<T>& path, Arena<T> arena) const {
    const auto hessian = tilted_hessian(t);
    const auto gradient = tilted_gradient(t);
    T twice = 0.0;
    if (is_diagonal()) {
      for (int j = 0; j < noisy_states(); ++j) {
        twice += (hessian(j, j) + w_.theta * gradient[j] * gradient[j]) *
                 (path.variance[t][j] - w_.nominal->noise.variance[t][j]);
      }
      return 0.5 * twice;
    }
    auto weighted = arena.template take<kA>(sizes_.a());
    for (int j = 0; j < w_.layout.c; ++j) {
      const auto column = noise_column(path, t, j);
      const T along = dot(column, gradient);
      set_product(weighted, hessian, column);
      twice += dot(weighted, column) + w_.theta * along * along;
    }
    return 0.5 * twice - w_.noise_price[t][0];
  }
};

}  // namespace d3roc::D3ROC_ISA
