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
  StepMetric(Workspace<double>& w, bool may_curve)
      : Views(w),
        gains_(Series<double>::unset(w.horizon, w.m * w.n)),
        closed_loop_(Series<double>::unset(w.horizon, w.n * w.n)),
        whitening_(w.horizon, w.m * w.m),
        free_step_(Series<double>::unset(w.horizon, w.m)),
        steps_(w.horizon + 1, w.n + w.m),
        curvature_(may_curve ? 3 : 0, (w.n + w.m) * (w.n + w.m)) {}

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

  /// Adds the constraints' curvature, which add(t, hessian) gives over z, by a Riccati recursion of
  /// its own. So it shapes the step, and neither the risk nor the policy's gains.
  template <class Add>
  void add_curvature(Add add) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const int size = n + m;
    using Matrix = Eigen::Map<Eigen::MatrixXd>;
    using Vector = Eigen::Map<Eigen::VectorXd>;
    Matrix Q(curvature_[0], size, size);
    Matrix basis(curvature_[1], n, size);
    Matrix product(curvature_[2], n, size);
    Matrix Vxx(w_.scratch[0], n, n);
    Vector Vx(w_.scratch[0] + n * n, n);
    Vector q(Vx.data() + n, size);
    for (int t = w_.horizon; t >= 0; --t) {
      Q.setZero();
      add(t, Q.data());
      if (t == w_.horizon) {
        Vxx = Q.topLeftCorner(n, n);
        Vx.setZero();
        continue;
      }
      // From (dx, du) to (dx, v).
      Matrix gains(gains_[t], n, m);  // K'
      Q.leftCols(n) += Q.rightCols(m).lazyProduct(gains.transpose());
      Q.topRows(n) += gains.lazyProduct(Q.bottomRows(m));
      basis.leftCols(n) = Matrix(closed_loop_[t], n, n).transpose();
      basis.rightCols(m) = Matrix(w_.b[t], m, n).transpose();
      product = Vxx.lazyProduct(basis);
      Q += basis.transpose().lazyProduct(product);
      q = basis.transpose().lazyProduct(Vx);
      Matrix H(q.data() + size, m, m);
      H = Q.bottomRightCorner(m, m) + Matrix(w_.control_hessian[t], m, m);
      q.tail(m) += Vector(w_.control_gradient[t], m);
      whiten(t, H.data(), q.data() + n);

      const Matrix inverse_root(whitening_[t], m, m);
      Matrix cross(H.data() + m * m, n, m);
      cross = Q.topRightCorner(n, m).lazyProduct(inverse_root.transpose());
      Vxx = 0.5 * (Q.topLeftCorner(n, n) + Q.topLeftCorner(n, n).transpose()) -
            cross.lazyProduct(cross.transpose());
      Vx = q.head(n) + cross.lazyProduct(Vector(free_step_[t], m));
      gains -= cross.lazyProduct(inverse_root);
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
