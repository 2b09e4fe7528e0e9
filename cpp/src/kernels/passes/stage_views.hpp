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
  D3ROC_INLINE int noisy_states() const { return kN == kDynamic ? w_.layout.states : kN; }
  D3ROC_INLINE bool is_diagonal() const { return kK <= 0 && w_.noise.is_diagonal(); }
  /// Of L. A kernel of fixed size pads it.
  D3ROC_INLINE int noise_columns() const { return kN == kDynamic ? w_.layout.shocks : kN; }

  template <class Factor>
  D3ROC_INLINE void load_noise_factor(int t, Factor& L) const {
    L.fill(0.0);
    if (is_diagonal()) {
      for (int j = 0; j < noisy_states(); ++j) L(j, j) = sqrt(local_.path->noise.variance[t][j]);
    } else {
      for (int j = 0; j < w_.layout.shocks; ++j) noise_column(t, j).store(&L(0, j));
    }
  }

  /// (K Kb)', the gains on (state, b).
  template <class Gains>
  D3ROC_INLINE void load_gains(int t, Gains& gains) const {
    Kt(t).store(&gains[0], sizes_.a());
    if constexpr (kK != 0) {
      if (sizes_.k() > 0) Kbt(t).store(&gains[sizes_.n()], sizes_.a());
    }
  }

  /// P becomes F P F', for the closed loop F = (A G; 0 rho) + (B; 0) gains'.
  template <class Gains, class Covariance>
  D3ROC_INLINE void carry(int t, const Gains& gains, Arena<T> arena, Covariance& P) const {
    const int n = sizes_.n();
    const int a = sizes_.a();
    auto feedback = arena.template take<kA, kN>(a, n);
    auto F = arena.template take<kA, kA>(a, a);
    auto FP = arena.template take<kA, kA>(a, a);
    set_product(feedback, gains, Bt(t));
    if (sizes_.k() > 0) F.fill(0.0);
    for (int j = 0; j < n; ++j) {
      for (int i = 0; i < n; ++i) F(i, j) = At(t)(j, i) + feedback(j, i);
    }
    if constexpr (kK != 0) {
      auto G = arena.template take<kN, kK>(n, sizes_.k());
      w_.noise.write_coupling(local_.path->noise, t, G);
      for (int j = 0; j < sizes_.k(); ++j) {
        for (int i = 0; i < n; ++i) F(i, n + j) = G(i, j) + feedback(n + j, i);
        F(n + j, n + j) = w_.noise.rho()[j];
      }
    }
    set_product(FP, F, P);
    P.fill(0.0);
    add_symmetric_product(P, FP, transposed(F));
  }

  Workspace<T>& w_;
  LocalProblem<T> local_;
  S sizes_;
};

/// What a class that derives from StageViews<T, S> needs to name its members without `this`.
#define D3ROC_USE_STAGE_VIEWS(T, S)                                                              \
  using Views = StageViews<T, S>;                                                                \
  using Views::At, Views::Bt, Views::Kt, Views::Kbt, Views::kN, Views::kM, Views::kK, Views::kA, \
      Views::tilted_hessian, Views::tilted_gradient, Views::noise_column, Views::noisy_states,   \
      Views::is_diagonal, Views::noise_columns, Views::load_noise_factor, Views::load_gains,     \
      Views::carry, Views::policy, Views::w_, Views::local_, Views::sizes_

}  // namespace d3roc::D3ROC_ISA
