// Coordinates in which the backward pass's model of the risk is a plain distance.
//
// For a step du = K dx + v, that model is the sum of g' v + v' H v / 2 over the stages. With
// H = C C' and w = C' v it is |w - w0|^2 / 2 plus a constant. A linearised constraint is a row over
// w, which one sweep of vectors gives.
#pragma once

#include "kernels/ddp/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class S>
class StepMetric : StageViews<double, S> {
  D3ROC_USE_STAGE_VIEWS(double, S);

 public:
  explicit StepMetric(Workspace<double>& w)
      : Views(w),
        gains_(Series<double>::unset(w.horizon, w.m * w.n)),
        closed_loop_(Series<double>::unset(w.horizon, w.n * w.n)),
        whitening_(w.horizon, w.m * w.m),
        free_step_(Series<double>::unset(w.horizon, w.m)),
        steps_(w.horizon + 1, w.n + w.m),
        curvature_(1, (w.n + w.m) * (w.n + w.m)) {}

  /// w0, the step without constraints.
  const double* free_step() const { return free_step_[0]; }
  /// (dx, du) at a stage, from the last `follow`.
  const double* step(int t) const { return steps_[t]; }

  void take_backward_pass() {
    for (int t = 0; t < w_.horizon; ++t) {
      Kt(t).store(gains_[t]);
      close_loop(t);
      whiten(t, w_.control_hessian[t], w_.control_gradient[t]);
    }
  }

  /// The same with further curvature, which add(t, hessian) gives over z, by a Riccati recursion of
  /// its own. So that shapes the step, and neither the risk nor the policy's gains.
  template <class Add>
  void take_backward_pass(Add add) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    View<double, S::kZ, S::kZ> further{curvature_[0], n + m, n + m};
    Arena<double> arena(w_.scratch[0]);
    auto Vxx = arena.template take<kN, kN>(n, n);
    auto Vx = arena.template take<kN>(n);
    auto VxxA = arena.template take<kN, kN>(n, n);
    auto VxxB = arena.template take<kN, kM>(n, m);
    auto Qxu = arena.template take<kN, kM>(n, m);
    auto Quu = arena.template take<kM, kM>(m, m);
    auto Qx = arena.template take<kN>(n);
    auto Qu = arena.template take<kM>(m);
    auto KtH = arena.template take<kN, kM>(n, m);
    auto whitened = arena.template take<kN, kM>(n, m);
    further.fill(0.0);
    add(w_.horizon, &further[0]);
    Vxx.load(&further[0], n + m);
    Vx.fill(0.0);
    for (int t = w_.horizon - 1; t >= 0; --t) {
      further.fill(0.0);
      add(t, &further[0]);
      // The model's own stage, g' v + v' H v / 2 for v = du - K dx, written out in dx and du.
      const View<const double, kM, kM> H{w_.control_hessian[t], m, m};
      set_product(KtH, Kt(t), H);
      Quu.load(&further(n, n), n + m);
      Qxu.load(&further(0, n), n + m);
      for (int i = 0; i < m * m; ++i) Quu[i] += H[i];
      for (int i = 0; i < n * m; ++i) Qxu[i] -= KtH[i];
      Qu.load(w_.control_gradient[t]);
      set_product(Qx, Kt(t), Qu);
      for (int i = 0; i < n; ++i) Qx[i] = -Qx[i];

      set_product(VxxB, Vxx, transposed(Bt(t)));
      set_product(VxxA, Vxx, transposed(At(t)));
      add_product(Quu, Bt(t), VxxB);
      add_product(Qxu, At(t), VxxB);
      add_product(Qu, Bt(t), Vx);
      add_product(Qx, At(t), Vx);
      Vxx.load(&further[0], n + m);
      add_product(Vxx, KtH, transposed(Kt(t)));
      add_product(Vxx, At(t), VxxA);

      whiten(t, &Quu[0], &Qu[0]);
      set_product(whitened, Qxu, transposed(whitening(t)));
      Vx.load(&Qx[0]);
      add_product(Vx, whitened, View<const double, kM>{free_step_[t], m});
      for (int i = 0; i < n * m; ++i) whitened[i] = -whitened[i];
      View<double, kN, kM> new_gains{gains_[t], n, m};
      set_product(new_gains, whitened, whitening(t));
      add_product(Vxx, Qxu, transposed(new_gains));
      symmetrize(Vxx);
      close_loop(t);
    }
  }

  /// Writes the row over w of a function of stage t's z. Returns how many entries that has.
  int pull_back(int t, const double* gradient, double* row) const {
    const int n = sizes_.n();
    const int m = sizes_.m();
    Arena<double> arena(w_.scratch[0]);
    auto costate = arena.template take<kN>(n);
    auto earlier = arena.template take<kN>(n);
    auto by_control = arena.template take<kM>(m);
    const auto write = [&](int stage) {
      View<double, kM> entries{row + stage * m, m};
      set_product(entries, whitening(stage), by_control);
    };
    costate.load(gradient);
    if (t < w_.horizon) {
      by_control.load(gradient + n);
      add_product(costate, gains(t), by_control);
      write(t);
    }
    for (int stage = t - 1; stage >= 0; --stage) {
      set_product(by_control, Bt(stage), costate);
      write(stage);
      set_product(earlier, closed_loop(stage), costate);
      costate.load(&earlier[0]);
    }
    return (t < w_.horizon ? t + 1 : t) * m;
  }

  /// Runs the linearised dynamics under the step w. `limit(t, dz)` may cut each du back.
  template <class Limit>
  D3ROC_INLINE void follow(const double* w, Limit limit) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    for (int t = 0; t < w_.horizon; ++t) {
      const View<const double, kN> dx{steps_[t], n};
      View<double, kM> du{steps_[t] + n, m};
      View<double, kN> next{steps_[t + 1], n};
      du.fill(0.0);
      next.fill(0.0);
      add_transposed_product(du, whitening(t), View<const double, kM>{w + t * m, m});
      add_transposed_product(du, gains(t), dx);
      limit(t, steps_[t]);
      add_transposed_product(next, At(t), dx);
      add_transposed_product(next, Bt(t), du);
    }
    View<double, kM>{steps_[w_.horizon] + n, m}.fill(0.0);
  }

  /// Makes the step that was followed last the workspace's feed-forward term. Returns |w|^2.
  double write_feed_forward() {
    const int n = sizes_.n();
    const int m = sizes_.m();
    auto v = Arena<double>(w_.scratch[0]).template take<kM>(m);
    double squared = 0;
    for (int t = 0; t < w_.horizon; ++t) {
      const double* dz = steps_[t];
      for (int j = 0; j < m; ++j) {
        w_.feed_forward[t][j] = dz[n + j] - row_times(w_.gains[t] + j * n, dz, n);
        v[j] = dz[n + j] - row_times(gains_[t] + j * n, dz, n);
      }
      for (int j = m - 1; j >= 0; --j) {
        for (int i = j + 1; i < m; ++i) v[j] -= whitening(t)(i, j) * v[i];
        v[j] /= whitening(t)(j, j);
        squared += v[j] * v[j];
      }
    }
    return squared;
  }

 private:
  D3ROC_INLINE View<const double, kN, kM> gains(int t) const {
    return {gains_[t], sizes_.n(), sizes_.m()};
  }
  D3ROC_INLINE View<const double, kN, kN> closed_loop(int t) const {
    return {closed_loop_[t], sizes_.n(), sizes_.n()};
  }
  /// The inverse of C.
  D3ROC_INLINE View<const double, kM, kM> whitening(int t) const {
    return {whitening_[t], sizes_.m(), sizes_.m()};
  }

  D3ROC_INLINE void close_loop(int t) {
    View<double, kN, kN> loop{closed_loop_[t], sizes_.n(), sizes_.n()};
    loop.load(w_.a[t]);
    add_product(loop, gains(t), Bt(t));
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

  Series<double> gains_;        ///< K'
  Series<double> closed_loop_;  ///< (A + B K)'
  Series<double> whitening_;
  Series<double> free_step_;
  Series<double> steps_;
  Series<double> curvature_;
};

}  // namespace d3roc::D3ROC_ISA
