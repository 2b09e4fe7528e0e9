// A local problem's arrays for one stage, as matrices of known size. The arrays are row-major and
// the views column-major, so a view shows the transpose.
#pragma once

#include "kernels/passes/workspace.hpp"
#include "kernels/simd/products.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class StageViews {
 protected:
  static constexpr int kN = S::kN;
  static constexpr int kM = S::kM;
  static constexpr int kK = S::kK;
  static constexpr int kA = S::kA;
  static constexpr int kC = S::kC;

  StageViews(Workspace<T>& workspace, const LocalProblem<T>& local)
      : w_(workspace), local_(local), sizes_(workspace.template sizes<S>()) {}

  D3ROC_INLINE Policy<T>& policy() const { return *local_.policy; }
  D3ROC_INLINE View<const T, kN, kN> At(int t) const {
    return {local_.path->model.a[t], sizes_.n(), sizes_.n()};
  }
  D3ROC_INLINE View<const T, kM, kN> Bt(int t) const {
    return {local_.path->model.b[t], sizes_.m(), sizes_.n()};
  }
  D3ROC_INLINE View<const T, kN, kM> Kt(int t) const {
    return {policy().gains[t], sizes_.n(), sizes_.m()};
  }
  D3ROC_INLINE View<const T, kK, kM> Kbt(int t) const {
    return {policy().disturbance_gains[t], sizes_.k(), sizes_.m()};
  }
  D3ROC_INLINE View<const T, kM, kM> control_factor(int t) const {
    return {policy().control_factor[t], sizes_.m(), sizes_.m()};
  }
  D3ROC_INLINE View<const T, S::kZ, S::kZ> cost_hessian(int t) const {
    return {w_.hessian_at(*local_.hessian, t), sizes_.z(), sizes_.z()};
  }
  /// S~ and s~, of the stage after t.
  D3ROC_INLINE View<const T, kA, kA> tilted_hessian(int t) const {
    return {policy().tilted_hessian[t], sizes_.a(), sizes_.a()};
  }
  D3ROC_INLINE View<const T, kA> tilted_gradient(int t) const {
    return {policy().tilted_gradient[t], sizes_.a()};
  }
  /// Column j of L, when W is not diagonal.
  D3ROC_INLINE View<const T, kA> noise_column(int t, int j) const {
    return {w_.noise.shocks(local_.path->noise, t) + j * sizes_.a(), sizes_.a()};
  }
  /// The states that a diagonal W covers.
  D3ROC_INLINE int noisy_states() const { return S::kIsFixed ? kN : w_.layout.states; }
  D3ROC_INLINE bool is_diagonal() const { return kK <= 0 && w_.noise.is_diagonal(); }
  /// Of L.
  D3ROC_INLINE int noise_columns() const { return S::kIsFixed ? kN : w_.layout.shocks; }

  /// When W is not diagonal.
  template <class Factor>
  D3ROC_INLINE void load_noise_factor(int t, Factor& L) const {
    if (S::kIsFixed) clear(L);
    for (int j = 0; j < w_.layout.shocks; ++j) copy(column(L, j), noise_column(t, j));
  }

  /// (K Kb)', the gains on (state, b).
  template <class Gains>
  D3ROC_INLINE void load_gains(int t, Gains& gains) const {
    const int n = sizes_.n();
    copy(part<kN, kM>(gains, 0, 0, n, sizes_.m()), Kt(t));
    if constexpr (kK != 0) {
      if (sizes_.k() > 0) copy(part<kK, kM>(gains, n, 0, sizes_.k(), sizes_.m()), Kbt(t));
    }
  }

  /// The lower triangle of P becomes that of F P F', for the closed loop
  /// F = (A G; 0 rho) + (B; 0) gains'.
  template <class Gains, class Covariance>
  D3ROC_INLINE void carry(int t, const Gains& gains, Arena<T> arena, Covariance& P) const {
    const int n = sizes_.n();
    const int k = sizes_.k();
    const int a = sizes_.a();
    auto Ft = arena.template take<kA, kA>(a, a);
    auto F = arena.template take<kA, kA>(a, a);
    auto PFt = arena.template take<kA, kA>(a, a);
    if constexpr (kK != 0) {
      if (k > 0) {
        auto G = arena.template take<kN, kK>(n, k);
        auto top = arena.template take<kA, kN>(a, n);
        w_.noise.write_coupling(local_.path->noise, t, G);
        copy(part<kN, kN>(top, 0, 0, n, n), At(t));
        set_transpose(part<kK, kN>(top, n, 0, k, n), G);
        add_product(top, gains, Bt(t));
        clear(Ft);
        copy(part<kA, kN>(Ft, 0, 0, a, n), top);
        for (int j = 0; j < k; ++j) Ft(n + j, n + j) = w_.noise.rho()[j];
      }
    }
    if constexpr (kK <= 0) {
      if (k == 0) set_sum(Ft, At(t), gains, Bt(t));
    }
    set_transpose(F, Ft);
    set_product(PFt, P, Ft);
    set_product<Fill::kLower>(P, F, PFt);
  }

  Workspace<T>& w_;
  LocalProblem<T> local_;
  S sizes_;
};

/// What a class that derives from StageViews<T, S> needs to name its members without `this`.
#define D3ROC_USE_STAGE_VIEWS(T, S)                                                               \
  using Views = StageViews<T, S>;                                                                 \
  using Views::At, Views::Bt, Views::Kt, Views::Kbt, Views::kN, Views::kM, Views::kK, Views::kA,  \
      Views::kC, Views::tilted_hessian, Views::tilted_gradient, Views::noise_column,              \
      Views::noisy_states, Views::is_diagonal, Views::noise_columns, Views::load_noise_factor,    \
      Views::load_gains, Views::carry, Views::control_factor, Views::cost_hessian, Views::policy, \
      Views::w_, Views::local_, Views::sizes_

}  // namespace d3roc::D3ROC_ISA
