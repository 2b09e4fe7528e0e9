// The risk-sensitive Riccati recursion, and the risk of a policy that uses its gains.
// docs/method.md has the derivation.
#pragma once

#include "kernels/ddp/box_qp.hpp"
#include "kernels/ddp/passes.hpp"

namespace d3roc::D3ROC_ISA {

/// Sums -log(1 - theta e) / (2 theta) over pivots with one logarithm, accurately down to theta = 0.
template <class T>
class LogDeterminant {
 public:
  explicit LogDeterminant(const T& theta) : theta_(theta) {}

  /// Returns the pivot.
  D3ROC_INLINE T add(const T& exposure) {
    const T pivot = 1.0 - theta_ * exposure;
    deficit_ += exposure * product_;
    product_ *= pivot;
    return pivot;
  }

  D3ROC_INLINE void avoid_underflow() {
    if (any(product_ > T(0.0) && product_ < T(1e-100))) total();
  }

  D3ROC_INLINE T total() {
    sum_ += collapse(theta_, product_, deficit_);
    product_ = 1.0;
    deficit_ = 0.0;
    return sum_;
  }

 private:
  __attribute__((noinline)) static T collapse(T theta, T product, T deficit) {
    T result(0.0);
    for (int i = 0; i < kWidth<T>; ++i) {
      const double shortfall = lane(theta, i) * lane(deficit, i);
      // Below 1e-4 four terms of the series are exact, and 1 - shortfall would lose digits.
      const double series = 1 + shortfall * (1.0 / 2 + shortfall * (1.0 / 3 + shortfall / 4));
      set_lane(result, i,
               shortfall < 1e-4 ? 0.5 * lane(deficit, i) * series
                                : -0.5 * std::log(max(lane(product, i), 1e-300)) / lane(theta, i));
    }
    return result;
  }

  T theta_;
  T product_ = 1.0;  // always 1 - theta * deficit_
  T deficit_ = 0.0;
  T sum_ = 0.0;
};

template <class T, class S>
class Riccati {
  static constexpr int kN = S::kN;
  static constexpr int kM = S::kM;
  static constexpr int kZ = S::kZ;

 public:
  explicit Riccati(Workspace<T>& workspace) : w_(workspace), sizes_{workspace.n, workspace.m} {}

  BackwardResult<T> backward() {
    const int n = sizes_.n();
    Arena<T> arena(w_.scratch[0]);
    auto value_hessian = arena.template take<kN, kN>(n, n);
    auto value_gradient = arena.template take<kN>(n);
    const Series<T>& gradient = w_.cost_gradient();
    slope(w_.horizon).load(gradient[w_.horizon]);
    value_hessian.load(w_.terminal_hessian[0], sizes_.z());
    value_gradient.load(w_.slope[w_.horizon]);

    BackwardResult<T> result{0.0, 0.0, 0.0, no_lanes<T>(), no_lanes<T>()};
    LogDeterminant<T> determinant(w_.theta);
    for (int t = w_.horizon - 1; t >= 0; --t) {
      if (!kIsPack<T> && w_.has_gaps) {
        add_product(value_gradient, value_hessian, View<const T, kN>{w_.gaps[t + 1], n});
      }
      tilt(t, arena, value_hessian, value_gradient, determinant, result);
      if (!any(!result.broke)) break;
      value_hessian.store(w_.tilted_hessian[t]);
      value_gradient.store(w_.tilted_gradient[t]);
      slope(t).load(gradient[t]);
      if (w_.noise.has_gradient()) {
        w_.noise.add_gradient(w_.nominal->noise, t, w_.tilted_hessian[t], w_.tilted_gradient[t],
                              w_.theta, w_.slope[t]);
      }
      minimize(t, arena, value_hessian, value_gradient, result);
    }
    result.spread_premium = determinant.total();
    // The first stage's A reaches nothing but its gains. Zero times NaN is NaN.
    for (int i = 0; i < n * sizes_.m(); ++i) result.promised += 0.0 * w_.gains[0][i];
    return result;
  }

  /// What the policy through `path` risks beyond its cost and the spread premium, under the
  /// expansion and the gains of the last backward pass. It needs no factorisation.
  T premium(const Trajectory<T>& path) {
    if (!w_.noise.has_gradient() && !any(w_.theta > T(0.0))) return 0.0;
    const int n = sizes_.n();
    const int m = sizes_.m();
    Arena<T> arena(w_.scratch[0]);
    auto value_gradient = arena.template take<kN>(n);
    auto drift = arena.template take<kN>(n);
    auto shift = arena.template take<kZ>(n + m);
    auto pull = arena.template take<kZ>(n + m);
    auto control_pull = arena.template take<kM>(m);
    const auto stage_gradient = [&](int t, const T* hessian) {
      pull.load(w_.slope[t]);
      for (int i = 0; i < n + m; ++i) shift[i] = path.z[t][i] - w_.nominal->z[t][i];
      add_product(pull, View<const T, kZ, kZ>{hessian, n + m, n + m}, shift);
    };

    stage_gradient(w_.horizon, w_.terminal_hessian[0]);
    value_gradient.load(&pull[0]);
    T twice = 0.0;
    for (int t = w_.horizon - 1; t >= 0; --t) {
      // s~ = s + S~ (theta W s), and the risk gains (theta W s)' s~ / 2.
      times_covariance(t, arena, value_gradient, drift);
      for (int i = 0; i < n; ++i) drift[i] *= w_.theta;
      add_product(value_gradient, View<const T, kN, kN>{w_.tilted_hessian[t], n, n}, drift);
      twice += dot(drift, value_gradient);
      if (w_.noise.has_gradient()) twice += 2.0 * change_in_noise_price(t, path);
      if (t == 0) break;

      stage_gradient(t, w_.hessian[t]);
      control_pull.load(&pull[n]);
      add_product(control_pull, b_transposed(t), value_gradient);
      drift.load(&pull[0]);
      add_product(drift, a_transposed(t), value_gradient);
      add_product(drift, gains_transposed(t), control_pull);
      value_gradient.load(&drift[0]);
    }
    return 0.5 * twice;
  }

 private:
  // S~ = (I - theta S W)^-1 S and s~ = (I - theta S W)^-1 s, one column l of L at a time. The
  // pivots are those of the Cholesky factorisation of I - theta L' S L, so W is never inverted.
  template <class Hessian, class Gradient>
  D3ROC_INLINE void tilt(int t, Arena<T> arena, Hessian& hessian, Gradient& gradient,
                         LogDeterminant<T>& determinant, BackwardResult<T>& result) const {
    const int n = sizes_.n();
    const T theta = w_.theta;
    const bool is_neutral = !any(theta > T(0.0));
    auto column = arena.template take<kN>(n);
    auto scaled = arena.template take<kN>(n);
    const auto update = [&](const T& exposure, const T& weight, const T& along)
                            __attribute__((always_inline)) {
                              const T pivot = determinant.add(exposure);
                              if (is_neutral) return;
                              result.broke = result.broke || pivot <= T(0.0);
                              const T gain = weight / pivot;
                              result.premium += 0.5 * gain * along * along;
                              for (int i = 0; i < n; ++i) scaled[i] = gain * column[i];
                              for (int i = 0; i < n; ++i) gradient[i] += scaled[i] * along;
                              add_symmetric_product(hessian, scaled, transposed(column));
                            };
    if (w_.noise.is_diagonal()) {
      const T* variance = w_.nominal->noise.variance[t];
#pragma GCC unroll 4
      for (int j = 0; j < n; ++j) {
        column.load(&hessian(0, j));
        update(variance[j] * column[j], theta * variance[j], T(gradient[j]));
      }
    } else {
      for (int j = 0; j < w_.problem.noise().size(); ++j) {
        const View<const T, kN> direction{w_.nominal->noise.factor[t] + j * n, n};
        set_product(column, hessian, direction);
        update(dot(direction, column), theta, dot(direction, gradient));
      }
    }
    determinant.avoid_underflow();
  }

  // The iLQR step on S~ and s~, which it replaces by this stage's S and s.
  template <class Hessian, class Gradient>
  D3ROC_INLINE void minimize(int t, Arena<T> arena, Hessian& hessian, Gradient& gradient,
                             BackwardResult<T>& result) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const auto at = a_transposed(t);
    const auto bt = b_transposed(t);
    const T* stage_hessian = w_.hessian[t];
    auto sa = arena.template take<kN, kN>(n, n);
    auto sb = arena.template take<kN, kM>(n, m);
    auto cross = arena.template take<kN, kM>(n, m);  // G'
    auto gains = arena.template take<kN, kM>(n, m);  // K'
    auto h = arena.template take<kM, kM>(m, m);
    auto g = arena.template take<kM>(m);
    auto k = arena.template take<kM>(m);
    auto state_pull = arena.template take<kN>(n);

    set_product(sb, hessian, transposed(bt));
    h.load(stage_hessian + n * (n + m + 1), n + m);
    add_symmetric_product(h, bt, sb);
    g.load(w_.slope[t] + n);
    add_product(g, bt, gradient);
    cross.load(stage_hessian + n * (n + m), n + m);
    add_product(cross, at, sb);
    state_pull.load(w_.slope[t]);
    add_product(state_pull, at, gradient);
    set_product(sa, hessian, transposed(at));
    hessian.load(stage_hessian, n + m);
    add_symmetric_product(hessian, at, sa);
    h.store(w_.control_hessian[t]);
    const View<const T, kM, kM> undamped{w_.control_hessian[t], m, m};

    const bool is_damped = any(w_.regularization > T(0.0));
    if (is_damped) damp(h);
    BoxQp<T, kM> qp(arena, m);
    auto lower = arena.template take<kM>(m);
    auto upper = arena.template take<kM>(m);
    if (w_.problem.has_limits()) {
      for (int i = 0; i < m; ++i) {
        lower[i] = w_.problem.u_min()[i] - w_.nominal->z[t][n + i];
        upper[i] = w_.problem.u_max()[i] - w_.nominal->z[t][n + i];
        if (kIsPack<T> || !w_.has_gaps) continue;
        // Closing the gaps will move the state, so only a control that is on a limit is held there.
        lower[i] = select(lower[i] < T(0.0), T(-kInfinity), lower[i]);
        upper[i] = select(upper[i] > T(0.0), T(kInfinity), upper[i]);
      }
      qp.solve(h, g, lower, upper, k);
    } else {
      qp.solve_unbounded(h, g, k);
    }
    result.singular = result.singular || qp.singular();
    gains.load(&cross[0]);
    qp.apply_negative_inverse(gains);
    k.store(w_.feed_forward[t]);
    gains.store(w_.gains[t]);

    auto& residual = lower;  // H k + g, the slope that is left after the step
    residual.load(&g[0]);
    add_product(residual, undamped, k);
    result.promised -= 0.5 * (dot(k, g) + dot(k, residual));
    gradient.load(&state_pull[0]);
    // The paper's s without its terms in k, which cancel unless k runs into a limit. So s belongs
    // to the policy that is returned, and k always leads downhill.
    add_product(gradient, gains, g);
    if (is_damped) {
      // Without damping K' (H K + G) vanishes.
      sb.load(&cross[0]);
      add_product(sb, gains, undamped);
      add_product(hessian, gains, transposed(sb));
    }
    add_product(hessian, cross, transposed(gains));
    symmetrize(hessian);
  }

  // Marquardt's scaling, so that the damping does not depend on the units of the controls.
  template <class Hessian>
  D3ROC_INLINE void damp(Hessian& h) const {
    T largest = 1e-200;
    for (int i = 0; i < sizes_.m(); ++i) largest = max(h(i, i), largest);
    const T fallback = 1e-3 * max(largest, w_.nominal->magnitude);
    for (int i = 0; i < sizes_.m(); ++i) {
      h(i, i) += w_.regularization * select(h(i, i) > 1e-12 * fallback, h(i, i), fallback);
    }
  }

  template <class Vector>
  D3ROC_INLINE void times_covariance(int t, Arena<T> arena, const Vector& vector,
                                     Vector& result) const {
    const int n = sizes_.n();
    const NoisePath<T>& noise = w_.nominal->noise;
    if (w_.noise.is_diagonal()) {
      for (int i = 0; i < n; ++i) result[i] = noise.variance[t][i] * vector[i];
      return;
    }
    const View<const T, kN, kN> factor{noise.factor[t], n, n};
    auto whitened = arena.template take<kN>(n);
    set_product(whitened, transposed(factor), vector);
    set_product(result, factor, whitened);
  }

  // The line search's counterpart of the noise gradient: tr(M (W(path) - W(nominal))) / 2.
  D3ROC_INLINE T change_in_noise_price(int t, const Trajectory<T>& path) {
    const T* hessian = w_.tilted_hessian[t];
    const T* gradient = w_.tilted_gradient[t];
    if (!w_.noise.is_diagonal()) {
      return w_.noise.dense_price(path.noise, t, hessian, gradient, w_.theta) -
             w_.noise.dense_price(w_.nominal->noise, t, hessian, gradient, w_.theta);
    }
    T sum = 0.0;
    for (int j = 0; j < sizes_.n(); ++j) {
      sum += (hessian[j * (sizes_.n() + 1)] + w_.theta * gradient[j] * gradient[j]) *
             (path.noise.variance[t][j] - w_.nominal->noise.variance[t][j]);
    }
    return 0.5 * sum;
  }

  D3ROC_INLINE View<T, kZ> slope(int t) { return {w_.slope[t], sizes_.z()}; }
  D3ROC_INLINE View<const T, kN, kN> a_transposed(int t) const {
    return {w_.a[t], sizes_.n(), sizes_.n()};
  }
  D3ROC_INLINE View<const T, kM, kN> b_transposed(int t) const {
    return {w_.b[t], sizes_.m(), sizes_.n()};
  }
  D3ROC_INLINE View<const T, kN, kM> gains_transposed(int t) const {
    return {w_.gains[t], sizes_.n(), sizes_.m()};
  }

  Workspace<T>& w_;
  S sizes_;
};

}  // namespace d3roc::D3ROC_ISA
