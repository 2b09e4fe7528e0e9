// The Riccati recursion's adjoint, which runs forwards along its policy. It gives the risk's exact
// derivatives, as moments of the closed loop under the worst-case noise.
//
// With w = L xi, the worst case draws xi from N(Y' d + theta L' s~, I + L' Y), where Y = theta S~ L
// and d is the deviation that the next state has before the noise. P is the covariance of d.
#pragma once

#include "kernels/passes/box_qp.hpp"
#include "kernels/passes/passes.hpp"
#include "kernels/passes/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class Adjoint : StageViews<T, S> {
  D3ROC_USE_STAGE_VIEWS(T, S);

 public:
  Adjoint(Workspace<T>& workspace, const LocalProblem<T>& local) : Views(workspace, local) {}

  Moments<T> forward(const AdjointRequest<T>& wanted) {
    const int n = sizes_.n();
    const int a = sizes_.a();
    const T theta = local_.theta;
    const bool prices_noise = wanted.slopes && w_.noise.has_gradient();
    const bool spreads = any(wanted.spread);
    Arena<T> arena(w_.scratch[0]);
    auto deviation = arena.template take<kA>(a);  // the mean of d
    auto costate = arena.template take<kA>(a);
    auto shift = arena.template take<kA>(a);
    auto dz = arena.template take<S::kZ>(sizes_.z());
    auto P = arena.template take<kA, kA>(a, a);
    deviation.fill(0.0);
    if (spreads) P.fill(0.0);
    Moments<T> moments{0.0, 0.0};
    for (int t = 0;; ++t) {
      dz.fill(0.0);
      for (int i = 0; i < n; ++i) dz[i] = deviation[i];
      if (t < w_.horizon) advance(t, arena, dz, deviation);
      if (wanted.slopes) write_slope(t, dz);
      if (t == w_.horizon) return moments;

      costate.load(policy().tilted_gradient[t]);
      add_product(costate, tilted_hessian(t), deviation);
      if (spreads) {
        if (t > 0) carry_spread(t, deviation, arena, P);
        for (int i = 0; kIsPack<T> && i < a * a; ++i) P[i] = select(wanted.spread, P[i], T(0.0));
        if (wanted.value_weights)
          write_value_weight(t, costate, P, arena, (*wanted.value_weights)[t]);
        moments.spread += add_noise(t, costate, prices_noise, arena, P);
      } else if (prices_noise) {
        price_noise(t, costate, nullptr, arena);
      }
      times_covariance(t, costate, shift);
      moments.shift += theta * theta * dot(costate, shift);
      for (int i = 0; i < a; ++i) deviation[i] += theta * shift[i];
    }
  }

 private:
  D3ROC_INLINE Slopes<T>& slopes() const { return local_.path->slopes; }

  // Fills in du, and takes the deviation to the next stage.
  template <class Point, class Deviation>
  D3ROC_INLINE void advance(int t, Arena<T> arena, Point& dz, Deviation& deviation) const {
    const int n = sizes_.n();
    const View<const T, kN> dx{&dz[0], n};
    View<T, kM> du{&dz[n], sizes_.m()};
    auto next = arena.template take<kN>(n);
    next.fill(0.0);
    add_transposed_product(du, Kt(t), dx);
    add_transposed_product(next, At(t), dx);
    if constexpr (kK != 0) {
      if (sizes_.k() > 0) {
        const View<const T, kK> db{&deviation[n], sizes_.k()};
        auto G = arena.template take<kN, kK>(n, sizes_.k());
        w_.noise.write_coupling(local_.path->noise, t, G);
        add_transposed_product(du, Kbt(t), db);
        add_product(next, G, db);
      }
      for (int i = 0; i < sizes_.k(); ++i) deviation[n + i] *= w_.noise.rho()[i];
    }
    add_transposed_product(next, Bt(t), du);
    next.store(&deviation[0]);
  }

  // What the cost's gradient gains where the worst case expects the state and the control to be.
  template <class Point>
  D3ROC_INLINE void write_slope(int t, const Point& dz) {
    const int size = sizes_.z();
    View<T, S::kZ> slope{slopes().linear[t], size};
    set_product(slope, View<const T, S::kZ, S::kZ>{w_.hessian_at(*local_.hessian, t), size, size},
                dz);
  }

  // K is optimal for S, but not for the risk while Qu is not zero. What K's own change then adds
  // to a derivative has the form of a covariance between B k and the deviation.
  template <class Deviation, class Covariance>
  D3ROC_INLINE void carry_spread(int t, const Deviation& deviation, Arena<T> arena,
                                 Covariance& P) const {
    auto gains = arena.template take<kA, kM>(sizes_.a(), sizes_.m());
    load_gains(t, gains);
    carry(t, gains, arena, P);
    auto push = arena.template take<kA>(sizes_.a());
    View<T, kN> on_state{&push[0], sizes_.n()};
    push.fill(0.0);
    const int m = sizes_.m();
    auto Qu = arena.template take<kM>(m);
    auto k = arena.template take<kM>(m);
    BoxQp<T, kM> qp(arena, m);
    Qu.load(policy().control_gradient[t]);
    qp.hold(View<const T, kM, kM>{policy().control_hessian[t], m, m}, policy().freedom[t]);
    qp.free_step(Qu, k);
    add_transposed_product(on_state, Bt(t), k);
    for (int j = 0; j < sizes_.a(); ++j) {
      for (int i = 0; i < sizes_.a(); ++i)
        P(i, j) += push[i] * deviation[j] + deviation[i] * push[j];
    }
  }

  // Takes P past the stage's noise. Returns the trace of xi's covariance, less the identity's.
  template <class Costate, class Covariance>
  D3ROC_INLINE T add_noise(int t, const Costate& costate, bool prices_noise, Arena<T> arena,
                           Covariance& P) {
    const int a = sizes_.a();
    const int c = noise_columns();
    auto L = arena.template take<kA, kN>(a, c);
    auto Y = arena.template take<kA, kN>(a, c);
    auto Yt = arena.template take<kN, kA>(c, a);
    auto PY = arena.template take<kA, kN>(a, c);
    auto sum = arena.template take<kA, kN>(a, c);
    auto moment = arena.template take<kN, kN>(c, c);
    load_noise_factor(t, L);
    moment.fill(0.0);
    if (!is_diagonal()) set_product(Y, tilted_hessian(t), L);
    for (int j = 0; j < c; ++j) {
      for (int i = 0; i < a; ++i) {
        const T SL = is_diagonal() ? tilted_hessian(t)(i, j) * L(j, j) : Y(i, j);
        Yt(j, i) = Y(i, j) = local_.theta * SL;
      }
    }
    set_product(PY, P, Y);
    for (int i = 0; i < a * c; ++i) sum[i] = PY[i] + L[i];
    add_symmetric_product(moment, Yt, sum);
    if (prices_noise) price_noise(t, costate, &PY[0], arena);
    T excess = 0.0;
    for (int j = 0; j < c; ++j) {
      excess += moment(j, j);
      moment(j, j) += 1.0;
    }
    // P gains L (P Y)' + P Y L' + L E[xi xi'] L'.
    if (is_diagonal()) {
      for (int j = 0; j < c; ++j) {
        for (int i = 0; i < c; ++i) PY(i, j) += 0.5 * L(i, i) * moment(i, j);
        for (int i = 0; i < a; ++i) PY(i, j) *= L(j, j);
      }
      for (int j = 0; j < c; ++j) {
        for (int i = 0; i < a; ++i) P(i, j) += PY(i, j);
      }
      for (int i = 0; i < a; ++i) {
        for (int j = 0; j < c; ++j) P(j, i) += PY(i, j);
      }
      return excess;
    }
    sum.load(&PY[0]);
    add_product(sum, L, moment);
    add_product(P, sum, transposed(L));
    add_product(P, L, transposed(PY));
    return excess;
  }

  // The risk's derivative by W is M / 2, for M = S~ + theta E[costate costate']. Without `PY` the
  // costate is taken at its mean.
  template <class Costate>
  D3ROC_INLINE void price_noise(int t, const Costate& costate, const T* PY, Arena<T> arena) {
    const int a = sizes_.a();
    const NoisePath<T>& noise = local_.path->noise;
    const auto hessian = tilted_hessian(t);
    T* const prices = slopes().variance_price[t];
    if (is_diagonal()) {
      for (int j = 0; j < noisy_states(); ++j) {
        T weight = hessian(j, j) + local_.theta * costate[j] * costate[j];
        if (PY)
          weight += row_times(&hessian(0, j), PY + j * a, a) / sqrt(noise.variance[t][j] + 1e-300);
        prices[j] = 0.5 * weight;
      }
      return;
    }
    // With a filter, the process noise reaches the plan through later corrections. It is priced as
    // if it did so at once.
    const int c = w_.layout.c;
    auto sum = arena.template take<kA, kN>(a, c);
    auto ML = arena.template take<kA, kN>(a, c);
    const auto column = [&](int j) { return View<const T, kA>{noise.factor[t] + j * a, a}; };
    sum.fill(0.0);
    for (int j = 0; j < c; ++j) column(j).store(&sum(0, j));
    for (int i = 0; PY && !w_.noise.has_filter() && i < sum.size(); ++i) sum[i] += PY[i];
    set_product(ML, hessian, sum);
    for (int j = 0; j < c; ++j) {
      const T along = local_.theta * dot(column(j), costate);
      for (int i = 0; i < a; ++i) ML(i, j) += along * costate[i];
    }
    View<T, S::kZ>{slopes().of_map[t], sizes_.z()}.fill(0.0);
    w_.noise.price_factor(noise, t, local_.path->map_slope[t], &ML[0], prices, slopes().of_map[t]);
  }

  // M itself, which only an analysis asks for.
  template <class Costate, class Covariance>
  D3ROC_INLINE void write_value_weight(int t, const Costate& costate, const Covariance& P,
                                       Arena<T> arena, T* weight) const {
    if constexpr (!kIsPack<T>) {
      const int a = sizes_.a();
      auto PS = arena.template take<kA, kA>(a, a);
      View<T, kA, kA> M{weight, a, a};
      set_product(PS, P, tilted_hessian(t));
      set_product(M, tilted_hessian(t), PS);
      for (int j = 0; j < a; ++j) {
        for (int i = 0; i < a; ++i)
          M(i, j) = tilted_hessian(t)(i, j) + local_.theta * (M(i, j) + costate[i] * costate[j]);
      }
    }
  }

  /// product = W vector.
  template <class Vector>
  D3ROC_INLINE void times_covariance(int t, const Vector& vector, Vector& product) const {
    product.fill(0.0);
    if (is_diagonal()) {
      for (int i = 0; i < noisy_states(); ++i)
        product[i] = local_.path->noise.variance[t][i] * vector[i];
      return;
    }
    for (int j = 0; j < w_.layout.shocks; ++j) {
      const auto column = noise_column(t, j);
      const T along = dot(column, vector);
      for (int i = 0; i < sizes_.a(); ++i) product[i] += column[i] * along;
    }
  }
};

}  // namespace d3roc::D3ROC_ISA
