// The risk-sensitive Riccati recursion. docs/method.md has the derivation and the symbols.
//
// V is the value function of the next stage, over (state, b). Each stage first tilts it by the
// noise, and then takes the ordinary iLQR step through Q. A name that ends in t is a transpose.
#pragma once

#include "kernels/passes/box_qp.hpp"
#include "kernels/passes/log_determinant.hpp"
#include "kernels/passes/passes.hpp"
#include "kernels/passes/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class Riccati : StageViews<T, S> {
  D3ROC_USE_STAGE_VIEWS(T, S);

 public:
  Riccati(Workspace<T>& workspace, const LocalProblem<T>& local) : Views(workspace, local) {}

  /// With `tilts`, there is no noise, and those are added to each next state's Hessian instead.
  BackwardResult<T> backward(const Series<T>* tilts) {
    const int n = sizes_.n();
    const int a = sizes_.a();
    Arena<T> arena(w_.scratch[0]);
    auto hessian = arena.template take<kA, kA>(a, a);
    auto gradient = arena.template take<kA>(a);
    hessian.fill(0.0);
    gradient.fill(0.0);
    for (int j = 0; j < n; ++j) {
      gradient[j] = (*local_.gradient)[w_.horizon][j];
      for (int i = 0; i < n; ++i) hessian(i, j) = local_.hessian->terminal[0][j * sizes_.z() + i];
    }

    BackwardResult<T> result{0.0, 0.0, 0.0, no_lanes<T>(), no_lanes<T>()};
    LogDeterminant<T> determinant(local_.theta);
    for (int t = w_.horizon - 1; t >= 0; --t) {
      if (!kIsPack<T> && w_.gaps.are_open) {
        for (int j = 0; j < n; ++j) {
          for (int i = 0; i < a; ++i) gradient[i] += hessian(i, j) * w_.gaps.values[t + 1][j];
        }
      }
      if (tilts) {
        scale_into<Write::kAdd>(hessian, View<const T, kA, kA>{(*tilts)[t], a, a}, T(1.0));
      } else {
        hessian.store(policy().hessian[t]);
        tilt(t, arena, hessian, gradient, determinant, result);
        if (!any(!result.broke)) break;
        hessian.store(policy().tilted_hessian[t]);
      }
      gradient.store(policy().tilted_gradient[t]);
      minimize(t, !tilts, arena, hessian, gradient, result);
    }
    result.log_det_term = determinant.total();
    // The first stage's A reaches nothing but its gains. Zero times NaN is NaN.
    for (int i = 0; i < n * sizes_.m(); ++i) result.promised += 0.0 * policy().gains[0][i];
    return result;
  }

 private:
  // S~ = (I - theta S W)^-1 S and s~ = (I - theta S W)^-1 s, one column l of L at a time. The
  // pivots are those of the Cholesky factorisation of I - theta L' S L, so W is never inverted.
  template <class Hessian, class Gradient>
  D3ROC_INLINE void tilt(int t, Arena<T> arena, Hessian& hessian, Gradient& gradient,
                         LogDeterminant<T>& determinant, BackwardResult<T>& result) const {
    const int a = sizes_.a();
    const T theta = local_.theta;
    const bool is_neutral = !any(theta > T(0.0));
    const NoisePath<T>& noise = local_.path->noise;
    // Large matrices take several columns' updates in one product, which then runs from registers.
    constexpr bool kDefers = kA == kDynamic;
    constexpr int kMostDeferred = 8;
    T* const Sls = kDefers ? &arena.template take<kA, kA>(a, kMostDeferred)[0] : nullptr;
    T* const updates = kDefers ? &arena.template take<kA, kA>(a, kMostDeferred)[0] : nullptr;
    int deferred = 0;
    const auto catch_up = [&] {
      using Columns = View<const T, kA, kA>;
      if constexpr (kDefers) {
        add_symmetric_product(hessian, Columns{updates, a, deferred},
                              transposed(Columns{Sls, a, deferred}));
      }
      deferred = 0;
    };

    auto Sl = arena.template take<kA>(a);
    auto update = arena.template take<kA>(a);
    // `exposure` is l' S l and `along` is l' s. For a diagonal W, l is an axis and `weight` has its
    // length.
    const auto absorb = [&](const T& exposure, const T& weight, const T& along)
                            __attribute__((always_inline)) {
                              const T pivot = determinant.add(exposure);
                              if (is_neutral) return;
                              result.broke = result.broke || pivot <= T(0.0);
                              const T gain = weight / pivot;
                              result.gradient_term += 0.5 * gain * along * along;
                              scale_into<Write::kSet>(update, Sl, gain);
                              scale_into<Write::kAdd>(gradient, Sl, gain * along);
                              if constexpr (kDefers) {
                                Sl.store(Sls + deferred * a);
                                update.store(updates + deferred * a);
                                if (++deferred == kMostDeferred) catch_up();
                              } else {
                                add_symmetric_product(hessian, update, transposed(Sl));
                              }
                            };
    const auto add_deferred = [&](auto overlap) __attribute__((always_inline)) {
      for (int p = 0; kDefers && p < deferred; ++p) {
        const T share = overlap(updates + p * a);
        for (int i = 0; i < a; ++i) Sl[i] += share * Sls[p * a + i];
      }
    };
    if (is_diagonal()) {
      const int count = noisy_states();
#pragma GCC unroll 4
      for (int j = 0; j < count; ++j) {
        const T variance = noise.variance[t][j];
        if (kDefers && !any(variance != T(0.0))) continue;
        Sl.load(&hessian(0, j));
        add_deferred([&](const T* earlier) { return earlier[j]; });
        absorb(variance * Sl[j], theta * variance, T(gradient[j]));
      }
    } else {
      for (int j = 0; j < w_.layout.shocks; ++j) {
        const auto l = noise_column(t, j);
        set_product(Sl, hessian, l);
        add_deferred([&](const T* earlier) { return dot(l, earlier); });
        absorb(dot(l, Sl), theta, dot(l, gradient));
      }
    }
    if (deferred > 0) catch_up();
    determinant.avoid_underflow();
  }

  // The iLQR step on S~ and s~. It writes this stage's S and s into `hessian` and `gradient`.
  template <class Hessian, class Gradient>
  D3ROC_INLINE void minimize(int t, bool has_noise, Arena<T> arena, Hessian& hessian,
                             Gradient& gradient, BackwardResult<T>& result) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const T* lz = (*local_.gradient)[t];
    const T* lzz = local_.hessian->stages[t];
    auto Vxx = arena.template take<kN, kN>(n, n);
    auto VxxA = arena.template take<kN, kN>(n, n);
    auto VxxB = arena.template take<kN, kM>(n, m);
    auto Qxx = arena.template take<kN, kN>(n, n);
    auto Qxu = arena.template take<kN, kM>(n, m);
    auto Quu = arena.template take<kM, kM>(m, m);
    auto Qx = arena.template take<kN>(n);
    auto Qu = arena.template take<kM>(m);
    Vxx.load(&hessian[0], sizes_.a());
    const View<const T, kN> Vx{&gradient[0], n};

    set_product(VxxB, Vxx, transposed(Bt(t)));
    Quu.load(lzz + n * (n + m + 1), n + m);
    add_symmetric_product(Quu, Bt(t), VxxB);
    Qu.load(lz + n);
    add_product(Qu, Bt(t), Vx);
    Qxu.load(lzz + n * (n + m), n + m);
    add_product(Qxu, At(t), VxxB);
    Qx.load(lz);
    add_product(Qx, At(t), Vx);
    set_product(VxxA, Vxx, transposed(At(t)));
    Qxx.load(lzz, n + m);
    add_symmetric_product(Qxx, At(t), VxxA);

    auto damped = arena.template take<kM, kM>(m, m);
    damped.load(&Quu[0]);
    const bool is_damped = any(local_.damping > T(0.0));
    if (is_damped) damp(damped);
    damped.store(policy().control_hessian[t]);
    Qu.store(policy().control_gradient[t]);

    BoxQp<T, kM> qp(arena, m);
    auto gains = arena.template take<kN, kM>(n, m);  // K'
    bool follows_commands = false;
    gains.load(&Qxu[0]);
    // With constraints the step is found later, for all stages at once, and here only the gains
    // are.
    if (!kIsPack<T> && w_.layout.is_constrained && !w_.gaps.are_open) {
      if constexpr (!kIsPack<T>) follows_commands = hold_saturated(t, qp, damped, gains);
    } else {
      result.promised += step_within_limits(t, arena, qp, damped, Quu, Qu);
      qp.apply_negative_inverse(gains);
      View<const T, kM>{qp.freedom(), m}.store(policy().freedom[t]);
    }
    result.singular = result.singular || qp.singular();
    gains.store(policy().gains[t]);

    // The paper's s without its terms in k, which cancel unless k runs into a limit. So s belongs
    // to the policy that is returned, and k always leads downhill.
    add_product(Qx, gains, Qu);
    if (is_damped || follows_commands) {
      // Otherwise K' (Quu K + Qux) vanishes.
      auto leftover = arena.template take<kN, kM>(n, m);
      leftover.load(&Qxu[0]);
      add_product(leftover, gains, Quu);
      add_product(Qxx, gains, transposed(leftover));
      add_product(Qxx, Qxu, transposed(gains));
      symmetrize(Qxx);
    } else {
      add_symmetric_product(Qxx, Qxu, transposed(gains));
      if constexpr (kN != kDynamic && !kIsPack<T>) symmetrize(Qxx);
    }
    if constexpr (kK != 0) {
      if (sizes_.k() > 0 && has_noise)
        minimize_for_disturbance(t, arena, qp, Vxx, Qu, hessian, gradient);
    }
    Qxx.store(&hessian[0], sizes_.a());
    Qx.store(&gradient[0]);
  }

  // Writes the feed-forward term, and returns the fall in risk that it promises.
  template <class Hessian, class Vector>
  D3ROC_INLINE T step_within_limits(int t, Arena<T> arena, BoxQp<T, kM>& qp, const Hessian& damped,
                                    const Hessian& Quu, const Vector& Qu) {
    const int m = sizes_.m();
    auto k = arena.template take<kM>(m);
    if (w_.problem.has_limits()) {
      auto lower = arena.template take<kM>(m);
      auto upper = arena.template take<kM>(m);
      for (int i = 0; i < m; ++i) {
        lower[i] = w_.problem.u_min()[i] - local_.path->z[t][sizes_.n() + i];
        upper[i] = w_.problem.u_max()[i] - local_.path->z[t][sizes_.n() + i];
        if (kIsPack<T> || !w_.gaps.are_open) continue;
        // Closing the gaps will move the state, so only a control that is on a limit is held there.
        lower[i] = select(lower[i] < T(0.0), T(-kInfinity), lower[i]);
        upper[i] = select(upper[i] > T(0.0), T(kInfinity), upper[i]);
      }
      qp.solve(damped, Qu, lower, upper, k);
    } else {
      qp.solve_unbounded(damped, Qu, k);
    }
    k.store(policy().feed_forward[t]);
    auto slope_after = arena.template take<kM>(m);
    slope_after.load(&Qu[0]);
    add_product(slope_after, Quu, k);
    return -0.5 * (dot(k, Qu) + dot(k, slope_after));
  }

  D3ROC_INLINE void find_saturated(int t) {
    constexpr double kNear = 1e-9;
    const int m = sizes_.m();
    const T* u = local_.path->z[t] + sizes_.n();
    for (int j = 0; j < m; ++j) {
      const double reach = kNear * abs(u[j]);
      const bool is_held =
          u[j] - reach <= w_.problem.u_min()[j] || u[j] + reach >= w_.problem.u_max()[j];
      const bool is_ramping = kN == kDynamic && w_.problem.has_rate_limits() &&
                              abs(u[j] - u[j - m]) >= (1 - kNear) * w_.problem.du_max()[j] - reach;
      policy().freedom[t][j] = is_held ? kHeld : is_ramping ? kRamping : kFree;
    }
  }

  // Turns `gains` from Qxu into K': a control on its limit has none, and one on its rate limit
  // follows the command before it. Returns whether any follows.
  template <class Hessian, class Gains>
  D3ROC_INLINE bool hold_saturated(int t, BoxQp<T, kM>& qp, const Hessian& Quu, Gains& gains) {
    const int m = sizes_.m();
    find_saturated(t);
    const T* freedom = policy().freedom[t];
    const auto is_ramping = [&](int j) { return kN == kDynamic && freedom[j] == kRamping; };
    bool any_follows = false;
    for (int j = 0; j < m; ++j) {
      if (!is_ramping(j)) continue;
      any_follows = true;
      for (int i = 0; i < m; ++i) gains(w_.layout.latest + j, i) += Quu(i, j);
    }
    qp.hold(Quu, freedom);
    qp.apply_negative_inverse(gains);
    for (int j = 0; any_follows && j < m; ++j) {
      if (is_ramping(j)) gains(w_.layout.latest + j, j) += 1.0;
    }
    return any_follows;
  }

  // The blocks of the step that concern b. It moves the state by G and itself by rho, and no
  // control moves it, so they cost far less than a dense step of the joint size.
  template <class StateHessian, class Vector, class Hessian, class Gradient>
  D3ROC_INLINE void minimize_for_disturbance(int t, Arena<T> arena, const BoxQp<T, kM>& qp,
                                             const StateHessian& Vxx, const Vector& Qu,
                                             Hessian& hessian, Gradient& gradient) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const int k = sizes_.k();
    const double* rho = w_.noise.rho();
    auto G = arena.template take<kN, kK>(n, k);
    auto decayed = arena.template take<kN, kK>(n, k);  // Vxb rho
    auto pushed = arena.template take<kN, kK>(n, k);   // Vxx G + Vxb rho
    auto Qxb = arena.template take<kN, kK>(n, k);
    auto Qbu = arena.template take<kK, kM>(k, m);
    auto Qbb = arena.template take<kK, kK>(k, k);
    auto Qb = arena.template take<kK>(k);
    auto gains = arena.template take<kK, kM>(k, m);
    w_.noise.write_coupling(local_.path->noise, t, G);
    for (int j = 0; j < k; ++j) {
      for (int i = 0; i < n; ++i) decayed(i, j) = hessian(i, n + j) * rho[j];
      for (int i = 0; i < k; ++i) Qbb(i, j) = rho[i] * rho[j] * hessian(n + i, n + j);
      Qb[j] = rho[j] * gradient[n + j];
    }
    pushed.load(&decayed[0]);
    add_product(pushed, Vxx, G);
    set_product(Qxb, At(t), pushed);
    set_product(Qbu, transposed(pushed), transposed(Bt(t)));
    add_product(Qbb, transposed(G), pushed);
    add_product(Qbb, transposed(decayed), G);
    add_product(Qb, transposed(G), View<const T, kN>{&gradient[0], n});

    gains.load(&Qbu[0]);
    qp.apply_negative_inverse(gains);
    gains.store(policy().disturbance_gains[t]);
    add_product(Qxb, Kt(t), transposed(Qbu));
    add_product(Qbb, Qbu, transposed(gains));
    add_product(Qb, gains, Qu);
    symmetrize(Qbb);
    for (int j = 0; j < k; ++j) {
      for (int i = 0; i < n; ++i) hessian(i, n + j) = hessian(n + j, i) = Qxb(i, j);
      for (int i = 0; i < k; ++i) hessian(n + i, n + j) = Qbb(i, j);
      gradient[n + j] = Qb[j];
    }
  }

  // Marquardt's scaling, so that the damping does not depend on the units of the controls.
  template <class Hessian>
  D3ROC_INLINE void damp(Hessian& h) const {
    T largest = 1e-200;
    for (int i = 0; i < sizes_.m(); ++i) largest = max(h(i, i), largest);
    const T fallback = 1e-3 * max(largest, local_.path->magnitude);
    for (int i = 0; i < sizes_.m(); ++i) {
      h(i, i) += local_.damping * select(h(i, i) > 1e-12 * fallback, h(i, i), fallback);
    }
  }
};

}  // namespace d3roc::D3ROC_ISA
