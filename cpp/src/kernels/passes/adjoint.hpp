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

  __attribute__((noinline)) Moments<T> forward(const AdjointRequest<T>& wanted) {
    const int n = sizes_.n();
    const int a = sizes_.a();
    const T theta = local_.theta;
    const bool prices_noise = wanted.slopes && w_.noise.has_gradient();
    const bool spreads = any(wanted.spread);
    Arena<T> arena(w_.scratch[0]);
    auto deviation = arena.template take<kA>(a);  // the mean of d
    auto costate = arena.template take<kA>(a);
    auto shift = arena.template take<kA>(a);
    auto du = arena.template take<kM>(sizes_.m());
    auto P = arena.template take<kA, kA>(a, a);
    clear(deviation);
    if (spreads) clear(P);
    Moments<T> moments{0.0, 0.0};
    for (int t = 0;; ++t) {
      const auto dx = part<kN>(deviation, 0, 0, n);
      clear(du);
      if (t < w_.horizon) answer(t, deviation, du);
      if (wanted.slopes) write_slope(t, dx, du, arena);
      if (t == w_.horizon) return moments;
      advance(t, arena, du, deviation);

      set_vector_sum(costate, tilted_gradient(t), tilted_hessian(t), deviation);
      if (spreads) {
        if (t > 0) carry_spread(t, deviation, arena, P);
        for (int i = 0; kIsPack<T> && i < a * a; ++i) P[i] = select(wanted.spread, P[i], T(0.0));
        if (wanted.value_weights)
          write_value_weight(t, costate, P, arena, (*wanted.value_weights)[t]);
        moments.spread += is_diagonal() ? add_diagonal_noise(t, costate, prices_noise, arena, P)
                                        : add_noise(t, costate, prices_noise, arena, P);
      } else if (prices_noise) {
        price_noise(t, costate, static_cast<const Temporary<T, kA, kC>*>(nullptr), arena);
      }
      times_covariance(t, costate, arena, shift);
      moments.shift += theta * theta * dot(costate, shift);
      add_multiple(deviation, shift, theta);
    }
  }

 private:
  D3ROC_INLINE Slopes<T>& slopes() const { return local_.path->slopes; }

  // Adds the policy's answer to the deviation.
  template <class Deviation, class Control>
  D3ROC_INLINE void answer(int t, const Deviation& deviation, Control& du) const {
    add_transposed_product(du, Kt(t), part<kN>(deviation, 0, 0, sizes_.n()));
    if constexpr (kK != 0) {
      if (sizes_.k() > 0)
        add_transposed_product(du, Kbt(t), part<kK>(deviation, sizes_.n(), 0, sizes_.k()));
    }
  }

  // Takes the deviation to the next stage.
  template <class Control, class Deviation>
  D3ROC_INLINE void advance(int t, Arena<T> arena, const Control& du, Deviation& deviation) const {
    const int n = sizes_.n();
    auto dx = part<kN>(deviation, 0, 0, n);
    auto next = arena.template take<kN>(n);
    clear(next);
    add_transposed_product(next, At(t), dx);
    if constexpr (kK != 0) {
      if (sizes_.k() > 0) {
        auto G = arena.template take<kN, kK>(n, sizes_.k());
        w_.noise.write_coupling(local_.path->noise, t, G);
        add_vector_product(next, G, &deviation[n]);
      }
      for (int i = 0; i < sizes_.k(); ++i) deviation[n + i] *= w_.noise.rho()[i];
    }
    add_transposed_product(next, Bt(t), du);
    copy(dx, next);
  }

  // What the cost's gradient gains where the worst case expects the state and the control to be.
  template <class State, class Control>
  D3ROC_INLINE void write_slope(int t, const State& dx, const Control& du, Arena<T> arena) {
    const int z = sizes_.z();
    auto slope = arena.template take<S::kZ>(z);
    set_vector_product(slope, part<S::kZ, kN>(cost_hessian(t), 0, 0, z, sizes_.n()), dx);
    add_vector_product(slope, part<S::kZ, kM>(cost_hessian(t), 0, sizes_.n(), z, sizes_.m()), du);
    store(slope, slopes().linear[t]);
  }

  // K is optimal for S, but not for the risk while Qu is not zero. What K's own change then adds
  // to a derivative has the form of a covariance between B k and the deviation.
  template <class Deviation, class Covariance>
  D3ROC_INLINE void carry_spread(int t, const Deviation& deviation, Arena<T> arena,
                                 Covariance& P) const {
    auto gains = arena.template take<kA, kM>(sizes_.a(), sizes_.m());
    auto push = arena.template take<kA>(sizes_.a());
    auto k = arena.template take<kM>(sizes_.m());
    free_step(control_factor(t), policy().control_gradient[t], k);
    load_gains(t, gains);
    carry(t, gains, arena, P);
    clear(push);
    add_transposed_product(part<kN>(push, 0, 0, sizes_.n()), Bt(t), k);
    symmetrize(P);
    assign(P, [&](auto at, int j) D3ROC_INLINED {
      return at(P, j) + at(push) * deviation[j] + at(deviation) * push[j];
    });
  }

  // These two take P past the stage's noise: it gains L (P Y)' + P Y L' + L E[xi xi'] L'. They
  // return the trace of xi's covariance, less the identity's.
  template <class Costate, class Covariance>
  D3ROC_INLINE T add_noise(int t, const Costate& costate, bool prices_noise, Arena<T> arena,
                           Covariance& P) {
    const int a = sizes_.a();
    const int c = noise_columns();
    auto L = arena.template take<kA, kC>(a, c);
    auto Y = arena.template take<kA, kC>(a, c);
    auto Yt = arena.template take<kC, kA>(c, a);
    auto PY = arena.template take<kA, kC>(a, c);
    auto sum = arena.template take<kA, kC>(a, c);
    auto moment = arena.template take<kC, kC>(c, c);
    load_noise_factor(t, L);
    set_product(Y, tilted_hessian(t), L);
    assign(Y, [&](auto at, int j) D3ROC_INLINED { return local_.theta * at(Y, j); });
    set_transpose(Yt, Y);
    set_product(PY, P, Y);
    assign(sum, [&](auto at, int j) D3ROC_INLINED { return at(PY, j) + at(L, j); });
    set_product<Fill::kLower>(moment, Yt, sum);
    symmetrize(moment);
    if (prices_noise) price_noise(t, costate, &PY, arena);
    T excess = 0.0;
    for (int j = 0; j < c; ++j) excess += moment(j, j);
    add_product(sum, L, moment);
    add_product<Fill::kLower>(P, sum, transposed(L));
    add_product<Fill::kLower>(P, L, transposed(PY));
    symmetrize(P);
    return excess;
  }

  // With X = theta S~ W, that is (I + X)' P (I + X) + W + W X.
  template <class Costate, class Covariance>
  D3ROC_INLINE T add_diagonal_noise(int t, const Costate& costate, bool prices_noise,
                                    Arena<T> arena, Covariance& P) {
    const int a = sizes_.a();
    const int c = noisy_states();
    const auto hessian = tilted_hessian(t);
    const T* variances = local_.path->noise.variance[t];
    auto weights = arena.template take<kA>(a);  // theta W
    auto PS = arena.template take<kA, kC>(a, c);
    auto sum = arena.template take<kA, kA>(a, a);
    auto Xt = arena.template take<kA, kA>(a, a);
    clear(weights);
    add_multiple(part<kC>(weights, 0, 0, c), View<const T, kC>{variances, c}, local_.theta);
    set_product(PS, P, part<kA, kC>(hessian, 0, 0, a, c));
    if (prices_noise) price_noise(t, costate, &PS, arena);
    T excess = 0.0;
    for (int j = 0; j < c; ++j) {
      excess +=
          weights[j] * (hessian(j, j) + local_.theta * dot(column(hessian, j), column(PS, j)));
    }
    assign(sum, [&](auto at, int j)
                    D3ROC_INLINED { return j < c ? at(P, j) + weights[j] * at(PS, j) : at(P, j); });
    assign(Xt, [&](auto at, int j) D3ROC_INLINED { return at(weights) * at(hessian, j); });
    assign(P, [&](auto at, int j) D3ROC_INLINED {
      return j < c ? at(sum, j) + variances[j] * at(Xt, j) : at(sum, j);
    });
    add_product<Fill::kLower>(P, Xt, sum);
    symmetrize(P);
    for (int j = 0; j < c; ++j) P(j, j) += variances[j];
    return excess;
  }

  // The risk's derivative by W is M / 2, for M = S~ + theta E[costate costate']. `spread` is P Y,
  // or P S~ for a diagonal W. Without it the costate is taken at its mean.
  template <class Costate, class Spread>
  D3ROC_INLINE void price_noise(int t, const Costate& costate, const Spread* spread,
                                Arena<T> arena) {
    const int a = sizes_.a();
    const NoisePath<T>& noise = local_.path->noise;
    const auto hessian = tilted_hessian(t);
    T* const prices = slopes().variance_price[t];
    if (is_diagonal()) {
      for (int j = 0; j < noisy_states(); ++j) {
        T square = costate[j] * costate[j];
        if (spread) square += dot(column(hessian, j), column(*spread, j));
        prices[j] = 0.5 * (hessian(j, j) + local_.theta * square);
      }
      return;
    }
    // With a filter, the process noise reaches the plan through later corrections. It is priced as
    // if it did so at once.
    const int c = w_.layout.c;
    const View<const T, kA, kDynamic> L{noise.factor[t], a, c};
    auto sum = arena.template take<kA>(a);
    auto ML = arena.template take<kA, kC>(a, c);
    for (int j = 0; j < c; ++j) {
      copy(sum, column(L, j));
      if (spread && !w_.noise.has_filter()) add_multiple(sum, column(*spread, j), 1.0);
      set_vector_product(column(ML, j), hessian, sum);
      add_multiple(column(ML, j), costate, local_.theta * dot(column(L, j), costate));
    }
    clear(View<T, S::kZ>{slopes().of_map[t], sizes_.z()});
    w_.noise.price_factor(noise, t, local_.path->map_slope[t], {&ML[0], a, c, ML.stride()}, prices,
                          slopes().of_map[t]);
  }

  // M itself, which only an analysis asks for.
  template <class Costate, class Covariance>
  D3ROC_INLINE void write_value_weight(int t, const Costate& costate, const Covariance& P,
                                       Arena<T> arena, T* weight) const {
    if constexpr (!kIsPack<T>) {
      const int a = sizes_.a();
      auto PS = arena.template take<kA, kA>(a, a);
      auto SPS = arena.template take<kA, kA>(a, a);
      set_product(PS, P, tilted_hessian(t));
      set_product(SPS, tilted_hessian(t), PS);
      assign(View<T, kA, kA>{weight, a, a}, [&](auto at, int j) D3ROC_INLINED {
        return at(tilted_hessian(t), j) + local_.theta * (at(SPS, j) + at(costate) * costate[j]);
      });
    }
  }

  /// product = W vector.
  template <class Vector>
  D3ROC_INLINE void times_covariance(int t, const Vector& vector, Arena<T> arena,
                                     Vector& product) const {
    clear(product);
    if (is_diagonal()) {
      const View<const T, kC> variances{local_.path->noise.variance[t], noisy_states()};
      assign(part<kC>(product, 0, 0, variances.rows()),
             [&](auto at, int) D3ROC_INLINED { return at(variances) * at(vector); });
    } else if constexpr (S::kIsFixed) {
      for (int j = 0; j < w_.layout.shocks; ++j)
        add_multiple(product, noise_column(t, j), dot(noise_column(t, j), vector));
    } else {
      const View<const T, kA, kDynamic> L{&noise_column(t, 0)[0], sizes_.a(), noise_columns()};
      auto along = arena.template take<kDynamic>(L.cols());
      clear(along);
      add_transposed_product(along, L, vector);
      set_vector_product(product, L, along);
    }
  }
};

}  // namespace d3roc::D3ROC_ISA
