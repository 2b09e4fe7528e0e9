// How the noise spreads through the closed loop: under the reference, and under the worst case.
//
// With w = L xi, the worst case draws xi from N(Y' d + theta L' s~, I + L' Y), where Y = theta S~ L
// and d is the deviation that the next state has before the noise.
#pragma once

#include "kernels/ddp/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class S>
class Propagation : StageViews<double, S> {
  D3ROC_USE_STAGE_VIEWS(double, S);

 public:
  explicit Propagation(Workspace<double>& workspace) : Views(workspace) {}

  /// Also writes the worst case's mean gradient of the value by each next state, if asked to.
  double shift_divergence(Series<double>* costates = nullptr) {
    const int n = sizes_.n();
    const int a = sizes_.a();
    Arena<double> arena(w_.scratch[0]);
    auto deviation = arena.template take<kA>(a);
    auto slope = arena.template take<kA>(a);
    auto shift = arena.template take<kA>(a);
    auto du = arena.template take<kM>(sizes_.m());
    auto next = arena.template take<kN>(n);
    deviation.fill(0.0);
    double twice = 0;
    for (int t = 0; t < w_.horizon; ++t) {
      const View<const double, kN> dx{&deviation[0], n};
      du.fill(0.0);
      next.fill(0.0);
      add_transposed_product(du, Kt(t), dx);
      add_transposed_product(next, At(t), dx);
      if constexpr (kK != 0) {
        const View<const double, kK> db{&deviation[0] + n, sizes_.k()};
        auto G = Arena<double>(arena).template take<kN, kK>(n, sizes_.k());
        if (sizes_.k() > 0) {
          w_.noise.write_coupling(w_.nominal->noise, t, G);
          add_transposed_product(du, Kbt(t), db);
          add_product(next, G, db);
        }
        for (int i = 0; i < sizes_.k(); ++i) deviation[n + i] *= w_.noise.rho()[i];
      }
      add_transposed_product(next, Bt(t), du);
      next.store(&deviation[0]);

      slope.load(w_.tilted_gradient[t]);
      add_product(slope, tilted_hessian(t), deviation);
      for (int i = 0; costates && i < n; ++i) (*costates)[t][i] = slope[i];
      times_covariance(t, slope, shift);
      twice += w_.theta * w_.theta * dot(slope, shift);
      for (int i = 0; i < a; ++i) deviation[i] += w_.theta * shift[i];
    }
    return 0.5 * twice;
  }

  double spread_divergence(double spread_premium) {
    const int a = sizes_.a();
    const int c = columns();
    Arena<double> arena(w_.scratch[0]);
    auto P = arena.template take<kA, kA>(a, a);
    auto L = arena.template take<kA, kN>(a, c);
    auto Y = arena.template take<kA, kN>(a, c);
    auto Yt = arena.template take<kN, kA>(c, a);
    auto PY = arena.template take<kA, kN>(a, c);
    auto sum = arena.template take<kA, kN>(a, c);
    auto moment = arena.template take<kN, kN>(c, c);  // of xi, less the identity
    P.fill(0.0);
    double twice = 0;
    for (int t = 0; t < w_.horizon; ++t) {
      if (t > 0) carry(t, arena, P);
      write_factor(t, L);
      times_factor(tilted_hessian(t), L, Y);
      for (int j = 0; j < c; ++j) {
        for (int i = 0; i < a; ++i) Yt(j, i) = Y(i, j) *= w_.theta;
      }
      set_product(PY, P, Y);
      for (int i = 0; i < a * c; ++i) sum[i] = PY[i] + L[i];
      moment.fill(0.0);
      add_symmetric_product(moment, Yt, sum);
      for (int j = 0; j < c; ++j) {
        twice += moment(j, j);
        moment(j, j) += 1;
      }
      if (t + 1 == w_.horizon) break;
      // P gains L (P Y)' + P Y L' + L E[xi xi'] L'.
      if (is_diagonal()) {
        for (int j = 0; j < c; ++j) {
          const double length = L(j, j);
          for (int i = 0; i < c; ++i) PY(i, j) += 0.5 * L(i, i) * moment(i, j);
          for (int i = 0; i < a; ++i) P(i, j) += length * PY(i, j);
          for (int i = 0; i < a; ++i) P(j, i) += length * PY(i, j);
        }
        continue;
      }
      sum.load(&PY[0]);
      add_product(sum, L, moment);
      add_product(P, sum, transposed(L));
      add_product(P, L, transposed(PY));
    }
    return max(0.5 * twice - w_.theta * spread_premium, 0.0);
  }

  /// Calls use(t, P, arena) with the covariance of (state, b) under the reference, for t from 1 on.
  template <class Use>
  D3ROC_INLINE void each_covariance(Use use) {
    const int a = sizes_.a();
    Arena<double> arena(w_.scratch[0]);
    auto P = arena.template take<kA, kA>(a, a);
    auto L = arena.template take<kA, kN>(a, columns());
    P.fill(0.0);
    for (int t = 0; t < w_.horizon; ++t) {
      if (t > 0) carry(t, arena, P);
      if (is_diagonal()) {
        for (int j = 0; j < noisy_states(); ++j) P(j, j) += w_.nominal->noise.variance[t][j];
      } else {
        write_factor(t, L);
        add_symmetric_product(P, L, transposed(L));
      }
      use(t + 1, P, arena);
    }
  }

 private:
  /// Of L. A kernel of fixed size pads it.
  D3ROC_INLINE int columns() const { return kN == kDynamic ? w_.layout.c : kN; }

  template <class Factor>
  D3ROC_INLINE void write_factor(int t, Factor& L) const {
    const NoisePath<double>& noise = w_.nominal->noise;
    L.fill(0.0);
    for (int j = 0; j < w_.layout.c; ++j) {
      if (is_diagonal()) {
        L(j, j) = sqrt(noise.variance[t][j]);
      } else {
        noise_column(noise, t, j).store(&L(0, j));
      }
    }
  }

  template <class Square, class Factor>
  D3ROC_INLINE void times_factor(const Square& square, const Factor& L, Factor& product) const {
    if (!is_diagonal()) return set_product(product, square, L);
    for (int j = 0; j < L.cols(); ++j) {
      for (int i = 0; i < L.rows(); ++i) product(i, j) = square(i, j) * L(j, j);
    }
  }

  // P becomes F P F', for the closed loop F = (A + B K, G + B Kb; 0, rho).
  template <class Covariance>
  D3ROC_INLINE void carry(int t, Arena<double> arena, Covariance& P) const {
    const int n = sizes_.n();
    const int a = sizes_.a();
    auto Ft = arena.template take<kN, kN>(n, n);
    auto F = arena.template take<kA, kA>(a, a);
    auto FP = arena.template take<kA, kA>(a, a);
    Ft.load(w_.a[t]);
    add_product(Ft, Kt(t), Bt(t));
    if (sizes_.k() > 0) F.fill(0.0);
    for (int j = 0; j < n; ++j) {
      for (int i = 0; i < n; ++i) F(i, j) = Ft(j, i);
    }
    if constexpr (kK != 0) {
      auto G = arena.template take<kN, kK>(n, sizes_.k());
      w_.noise.write_coupling(w_.nominal->noise, t, G);
      for (int j = 0; j < sizes_.k(); ++j) {
        for (int i = 0; i < n; ++i) {
          for (int p = 0; p < sizes_.m(); ++p) G(i, j) += Bt(t)(p, i) * Kbt(t)(j, p);
          F(i, n + j) = G(i, j);
        }
        F(n + j, n + j) = w_.noise.rho()[j];
      }
    }
    set_product(FP, F, P);
    P.fill(0.0);
    add_symmetric_product(P, FP, transposed(F));
  }
};

}  // namespace d3roc::D3ROC_ISA
