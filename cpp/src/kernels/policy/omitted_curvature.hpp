// The second derivatives that the backward pass leaves out: those of the dynamics, weighted by the
// costate, and that of the noise's price. Far from a goal, or near breakdown, they can be twenty
// times what it keeps, and its steps then overshoot as much. They are measured by finite
// differences, and only once the line search has shown that they matter.
#pragma once

#include "kernels/ddp/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class S>
class OmittedCurvature : StageViews<double, S> {
  D3ROC_USE_STAGE_VIEWS(double, S);

 public:
  explicit OmittedCurvature(Workspace<double>& w)
      : Views(w),
        slots_(1, w.layout.states + w.m),
        count_(list_slots()),
        noise_(w.noise.make_path()),
        blocks_(Series<double>::unset(w.horizon, count_ * count_)),
        vectors_(2, w.n + w.m),
        jacobians_(1, w.n * (w.n + w.m)),
        squares_(Series<double>::unset(2, count_ * count_)) {}

  /// How many coordinates it differentiates by, each at about the cost of an expansion.
  int size() const { return count_; }

  /// `costates` has the gradient of the merit by each next state. Only the convex part is kept.
  __attribute__((noinline)) void measure(const Series<double>& costates) {
    double* const z = vectors_[0];
    for (int t = 0; t < w_.horizon; ++t) {
      double* const block = blocks_[t];
      double* const steps = squares_[0];
      for (int i = 0; i < sizes_.z(); ++i) z[i] = w_.nominal->z[t][i];
      for (int j = 0; j < count_; ++j) {
        double& coordinate = z[slots_[0][j]];
        const double center = coordinate;
        coordinate += steps[j] = 1e-4 * (1 + 1e-5 * abs(center));
        const double* slope = weighted_slope(t, z, costates[t]);
        for (int i = 0; i < count_; ++i) block[j * count_ + i] = slope[slots_[0][i]];
        coordinate = center;
      }
      const double* base = base_slope(t, costates[t]);
      for (int j = 0; j < count_; ++j) {
        for (int i = 0; i < count_; ++i)
          block[j * count_ + i] = (block[j * count_ + i] - base[slots_[0][i]]) / steps[j];
      }
      const bool is_usable = is_finite(row_times(block, block, count_ * count_));
      for (int j = 0; j < count_; ++j) {
        for (int i = 0; i <= j; ++i) {
          block[j * count_ + i] = block[i * count_ + j] =
              is_usable ? 0.5 * (block[j * count_ + i] + block[i * count_ + j]) : 0;
        }
      }
      convexify(block, count_, squares_[0], kRoughly);
      // The noise map's slope at this stage was overwritten.
      if (w_.noise.needs_expansion()) w_.noise.differentiate_map(w_.nominal->z[t], t);
    }
  }

  D3ROC_INLINE void add_to(int t, double* hessian) const {
    for (int j = 0; j < count_ && t < w_.horizon; ++j) {
      for (int i = 0; i < count_; ++i)
        hessian[slots_[0][j] * sizes_.z() + slots_[0][i]] += blocks_[t][j * count_ + i];
    }
  }

 private:
  static constexpr double kRoughly = 0.02;

  int list_slots() {
    int count = 0;
    for (int input = 0; input < w_.layout.states + w_.m; ++input) {
      const int slot = w_.layout.acting_slot(input);
      if (w_.dynamics.jacobians_read(input) || w_.noise.reads(slot)) slots_[0][count++] = slot;
    }
    return count;
  }

  // (A B)' costate plus the noise gradient, at another point.
  const double* weighted_slope(int t, const double* z, const double* costate) {
    const int n = sizes_.n();
    View<double, kN, kN> a{jacobians_[0], n, n};
    View<double, kM, kN> b{jacobians_[0] + n * n, sizes_.m(), n};
    a.fill(0.0);
    b.fill(0.0);
    w_.dynamics.template jacobians<kN>(z, t, &a[0], &b[0]);
    if (w_.noise.bias_varies() || w_.noise.has_gradient()) w_.noise.evaluate(z, noise_, t, 1);
    if (w_.noise.needs_expansion()) w_.noise.expand(z, noise_, t, &a[0], &b[0]);
    double* const slope = weigh(a, b, costate);
    if (w_.noise.has_gradient())
      this->add_noise_gradient(t, noise_, Arena<double>(w_.scratch[0]), slope);
    return slope;
  }

  // The same on the trajectory, where the backward pass has left all of it.
  const double* base_slope(int t, const double* costate) {
    double* const slope = weigh(At(t), Bt(t), costate);
    for (int i = 0; i < sizes_.z(); ++i) slope[i] += w_.slope[t][i] - w_.cost_gradient()[t][i];
    return slope;
  }

  template <class ByState, class ByControl>
  D3ROC_INLINE double* weigh(const ByState& at, const ByControl& bt, const double* costate) {
    View<double, kN> by_state{vectors_[1], sizes_.n()};
    View<double, kM> by_control{vectors_[1] + sizes_.n(), sizes_.m()};
    set_product(by_state, at, View<const double, kN>{costate, sizes_.n()});
    set_product(by_control, bt, View<const double, kN>{costate, sizes_.n()});
    return vectors_[1];
  }

  Series<int> slots_;  ///< the positions in z on which the slopes depend
  int count_;
  NoisePath<double> noise_;
  Series<double> blocks_;
  Series<double> vectors_;
  Series<double> jacobians_;
  Series<double> squares_;
};

}  // namespace d3roc::D3ROC_ISA
