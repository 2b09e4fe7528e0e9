// Coordinates in which the backward pass's model of the risk is a plain distance.
//
// For a step du = K dx + v, that model is the sum of g' v + v' H v / 2 over the stages. With
// H = C C' and y = C' v it is |y - y0|^2 / 2 plus a constant. A linearised constraint is a row over
// y, which one sweep of vectors gives.
#pragma once

#include "kernels/passes/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class S>
class StepMetric : StageViews<double, S> {
  D3ROC_USE_STAGE_VIEWS(double, S);

 public:
  explicit StepMetric(Workspace<double>& w)
      : Views(w, {}),
        closed_loop_(Series<double>::unset(w.horizon, w.n * w.n)),
        whitening_(w.horizon, w.m * w.m),
        free_step_(Series<double>::unset(w.horizon, w.m)),
        steps_(w.horizon + 1, w.n + w.m) {}

  /// From the workspace's step. Returns y0, the step without constraints.
  const double* take() {
    local_ = local_problem(*w_.nominal, 0.0, 0.0);
    local_.policy = w_.step.policy;
    for (int t = 0; t < w_.horizon; ++t) {
      auto loop = Arena<double>(w_.scratch[0]).template take<kN, kN>(sizes_.n(), sizes_.n());
      set_sum(loop, At(t), Kt(t), Bt(t));
      store(loop, closed_loop_[t]);
      whiten(t, policy().control_hessian[t], policy().control_gradient[t]);
    }
    return free_step_[0];
  }

  /// With `HasEarlier`, the function reads the stages before t too, with the gradients in `path`.
  template <bool HasEarlier>
  int condense(int t, const double* gradient, double* row,
               const Series<double>* path = nullptr) const {
    const int n = sizes_.n();
    const int m = sizes_.m();
    Arena<double> arena(w_.scratch[0]);
    auto costate = arena.template take<kN>(n);
    auto earlier = arena.template take<kN>(n);
    auto by_control = arena.template take<kM>(m);
    const auto write = [&](int stage) {
      View<double, kM> entries{row + stage * m, m};
      set_vector_product(entries, whitening(stage), by_control);
    };
    load(costate, gradient);
    if (t < w_.horizon) {
      load(by_control, gradient + n);
      add_vector_product(costate, Kt(t), by_control);
      write(t);
    }
    for (int stage = t - 1; stage >= 0; --stage) {
      set_vector_product(by_control, Bt(stage), costate);
      set_vector_product(earlier, closed_loop(stage), costate);
      if constexpr (HasEarlier) {
        const double* own = (*path)[stage];
        for (int j = 0; j < m; ++j) by_control[j] += own[n + j];
        for (int i = 0; i < n; ++i) earlier[i] += own[i];
        add_vector_product(earlier, Kt(stage), own + n);
      }
      write(stage);
      copy(costate, earlier);
    }
    return (t < w_.horizon ? t + 1 : t) * m;
  }

  /// Runs the linearised dynamics under the step y.
  template <bool KeepsLimits>
  const Series<double>& follow(const double* y) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    Arena<double> arena(w_.scratch[0]);
    auto dx = arena.template take<kN>(n);
    auto du = arena.template take<kM>(m);
    auto next = arena.template take<kN>(n);
    clear(dx);
    for (int t = 0; t < w_.horizon; ++t) {
      clear(du);
      clear(next);
      add_transposed_product(du, whitening(t), View<const double, kM>{y + t * m, m});
      add_transposed_product(du, Kt(t), dx);
      for (int j = 0; KeepsLimits && j < m; ++j) du[j] = limited(t, j, &dx[0] + n, du[j]);
      add_transposed_product(next, At(t), dx);
      add_transposed_product(next, Bt(t), du);
      copy(dx, next);
      store(du, steps_[t] + n);
      store(dx, steps_[t + 1]);
    }
    clear(View<double, kM>{steps_[w_.horizon] + n, m});
    return steps_;
  }

  bool keeps_limits() const {
    for (int t = 0; t < w_.horizon; ++t) {
      const double* du = steps_[t] + sizes_.n();
      for (int j = 0; j < sizes_.m(); ++j) {
        if (limited(t, j, du, du[j]) != du[j]) return false;
      }
    }
    return true;
  }

  double write_feed_forward(Series<double>& feed_forward) const {
    const int n = sizes_.n();
    const int m = sizes_.m();
    auto y = Arena<double>(w_.scratch[0]).template take<kM>(m);
    double fall = 0;
    for (int t = 0; t < w_.horizon; ++t) {
      const double* dz = steps_[t];
      for (int j = 0; j < m; ++j)
        y[j] = feed_forward[t][j] = dz[n + j] - row_times(&Kt(t)(0, j), dz, n);
      for (int j = m - 1; j >= 0; --j) {
        for (int i = j + 1; i < m; ++i) y[j] -= whitening(t)(i, j) * y[i];
        y[j] /= whitening(t)(j, j);
        fall += y[j] * (free_step_[t][j] - 0.5 * y[j]);
      }
    }
    return fall;
  }

 private:
  // The program lets the actuators' rows give way by a hair, which the rollout will not.
  // The latest commands lie just before u, and their changes before `dx_end`.
  D3ROC_INLINE double limited(int t, int j, const double* dx_end, double du) const {
    const double* u = w_.nominal->z[t] + sizes_.n();
    double next = u[j] + du;
    if (kN == kDynamic && w_.problem.has_rate_limits()) {
      const double latest = u[j - w_.m] + dx_end[j - w_.m];
      next = clamp(next, latest + w_.least_change(t, j), latest + w_.most_change(t, j));
    }
    next = clamp(next, w_.u_min[j], w_.u_max[j]);
    return next == u[j] + du ? du : next - u[j];
  }

  D3ROC_INLINE View<const double, kN, kN> closed_loop(int t) const {
    return {closed_loop_[t], sizes_.n(), sizes_.n()};
  }
  /// The inverse of C.
  D3ROC_INLINE View<const double, kM, kM> whitening(int t) const {
    return {whitening_[t], sizes_.m(), sizes_.m()};
  }

  // Gram-Schmidt in the inner product of H, a row at a time.
  D3ROC_INLINE void whiten(int t, const double* H, const double* g) {
    const int m = sizes_.m();
    View<double, kM, kM> rows{whitening_[t], m, m};
    for (int i = 0; i < m; ++i) {
      double rest = H[i * (m + 1)];
      for (int j = 0; j < i; ++j) rows(i, j) = 0;
      for (int p = 0; p < i; ++p) {
        double overlap = 0;
        for (int j = 0; j <= p; ++j) overlap += rows(p, j) * H[i * m + j];
        for (int j = 0; j <= p; ++j) rows(i, j) -= overlap * rows(p, j);
        rest -= overlap * overlap;
      }
      // A control that is held on its limit need have no curvature at all.
      const double floor =
          H[i * (m + 1)] > 0 ? 1e-14 * H[i * (m + 1)] : 1e-9 * w_.nominal->magnitude + 1e-100;
      const double scale = 1 / sqrt(max(rest, floor));
      rows(i, i) = 1;
      free_step_[t][i] = 0;
      for (int j = 0; j <= i; ++j) free_step_[t][i] -= (rows(i, j) *= scale) * g[j];
    }
  }

  Series<double> closed_loop_;  ///< (A + B K)'
  Series<double> whitening_;
  Series<double> free_step_;
  Series<double> steps_;
};

}  // namespace d3roc::D3ROC_ISA
