// Anderson acceleration of the DDP iteration (Walker and Ni, 2011), with a memory of two steps.
//
// The backward pass leaves out the curvature of the dynamics and of the noise, so its steps k
// overshoot or creep. How k responded to the last steps measures that curvature: the direction
// taken is the mix of k and those steps that should leave the smallest k behind.
#pragma once

#include "kernels/passes/workspace.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
class Acceleration {
 public:
  explicit Acceleration(Workspace<T>& workspace)
      : w_(workspace), memory_(5, workspace.horizon * workspace.m) {}

  void forget(const MaskOf<T>& lanes) { depth_ = select(lanes, T(0.0), depth_); }

  /// Writes the workspace's direction. Returns the rate at which the risk should fall along it,
  /// as a share of that along k.
  template <int M>
  T choose_direction() {
    const int m = M == kDynamic ? w_.m : M;
    const T* k = w_.step.policy->feed_forward[0];
    T* last_k = memory_[4];
    T* const change[2] = {memory_[newest_], memory_[1 - newest_]};
    const T* const step[2] = {memory_[2 + newest_], memory_[3 - newest_]};
    T* direction = w_.step.direction[0];
    for (int i = 0; i < w_.horizon * m; ++i) {
      change[0][i] = k[i] - last_k[i];
      direction[i] = last_k[i] = k[i];
    }
    if (w_.is_linear_quadratic() || !any(depth_ > T(0.0))) return 1.0;

    // Inner products in the metric of the control Hessian, which has no units.
    T c00 = 0.0, c01 = 0.0, c11 = 0.0, k0 = 0.0, k1 = 0.0, kk = 0.0, ks0 = 0.0, ks1 = 0.0;
    for (int t = 0; t < w_.horizon; ++t) {
      for (int i = 0; i < m; ++i) {
        T hk = 0.0, h0 = 0.0, h1 = 0.0;
        for (int j = 0; j < m; ++j) {
          const T h = w_.step.policy->control_hessian[t][i * m + j];
          hk += h * k[t * m + j];
          h0 += h * change[0][t * m + j];
          h1 += h * change[1][t * m + j];
        }
        const int at = t * m + i;
        c00 += h0 * change[0][at];
        c01 += h0 * change[1][at];
        c11 += h1 * change[1][at];
        k0 += hk * change[0][at];
        k1 += hk * change[1][at];
        kk += hk * k[at];
        ks0 += hk * step[0][at];
        ks1 += hk * step[1][at];
      }
    }
    const T determinant = c00 * c11 - c01 * c01;
    const MaskOf<T> both = depth_ > T(1.0) && determinant > 1e-4 * c00 * c11;
    const T mix0 = select(both, (c11 * k0 - c01 * k1) / determinant, k0 / c00);
    const T mix1 = select(both, (c00 * k1 - c01 * k0) / determinant, T(0.0));
    const T share = 1.0 - (mix0 * (k0 + ks0) + select(both, mix1 * (k1 + ks1), T(0.0))) / kk;
    // A mix that leads uphill, nowhere or very far rests on a history that no longer holds.
    const MaskOf<T> trusted = depth_ > T(0.0) && share > T(0.01) && share < T(10.0);
    forget(!trusted);

    for (int t = 0; t < w_.horizon; ++t) {
      for (int i = 0; i < m; ++i) {
        const int at = t * m + i;
        const T older = select(both, mix1 * (change[1][at] + step[1][at]), T(0.0));
        const T mixed = k[at] - mix0 * (change[0][at] + step[0][at]) - older;
        // A control that k puts on its limit must land there exactly.
        direction[at] = select(trusted && ends_inside(t, i), mixed, k[at]);
      }
    }
    return select(trusted, share, T(1.0));
  }

  void remember(const T& length) {
    newest_ = 1 - newest_;
    for (int i = 0; i < w_.horizon * w_.m; ++i)
      memory_[2 + newest_][i] = length * w_.step.direction[0][i];
    depth_ = select(length > T(0.0), depth_ + 1.0, T(0.0));
  }

 private:
  D3ROC_INLINE MaskOf<T> ends_inside(int t, int control) const {
    const T u = w_.nominal->z[t][w_.n + control];
    const T k = w_.step.policy->feed_forward[t][control];
    return k > w_.u_min[control] - u && k < w_.u_max[control] - u;
  }

  Workspace<T>& w_;
  Series<T> memory_;  // two changes in k, the two steps that caused them, and the last k
  int newest_ = 0;
  T depth_ = 0.0;  // how many steps in a row each lane remembers
};

}  // namespace d3roc::D3ROC_ISA
