// From states that are no rollout to a rollout near them, by closing the gaps a share at a time
// (Mastalli et al., "Crocoddyl", 2020). A step of length a leaves 1 - a of every gap open, as if a
// fading force held the robot up. It is accepted if the cost changes about as the model predicts.
#pragma once

#include "kernels/passes/passes.hpp"

namespace d3roc::D3ROC_ISA {

class MultipleShooting {
 public:
  MultipleShooting(Workspace<double>& workspace, Passes<double>& passes)
      : w_(workspace), passes_(passes), change_(2, workspace.n + workspace.m) {}

  /// After a backward pass with gaps, fills the trial trajectory. Returns the step's length, or
  /// zero if none is acceptable.
  double try_step(double longest) {
    predict();
    for (int halvings = 0; std::ldexp(longest, -halvings) > kShortest; ++halvings) {
      const double length = std::ldexp(longest, -halvings);
      step(length);
      const double predicted = length * (slope_ + 0.5 * length * curvature_);
      // Closing gaps may well cost something.
      const double allowed = predicted * (predicted < 0 ? 0.1 : 2.0);
      const double actual = w_.trial->cost - w_.nominal->cost;
      if (actual <= allowed + 1e-12 * w_.nominal->magnitude) return length;
    }
    return 0;
  }

  bool has_gaps() const {
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int i = 0; i < w_.layout.states; ++i) {
        if (!(abs(w_.gaps.values[t][i]) <= 1e-9 * (1 + abs(w_.nominal->z[t][i])))) return true;
      }
    }
    return false;
  }

  /// Fills the trial trajectory, whatever it costs.
  void step(double length) {
    w_.step.policy = &w_.nominal->policy;
    for (int i = 0; i < w_.horizon * w_.m; ++i)
      w_.step.direction[0][i] = w_.step.policy->feed_forward[0][i];
    passes_.trial(length);
  }

  /// Once the trial has become the nominal trajectory.
  void shrink_gaps(double length) {
    for (int i = 0; i < (w_.horizon + 1) * w_.n; ++i) w_.gaps.values[0][i] *= 1 - length;
  }

 private:
  static constexpr double kShortest = 1e-3;

  // The cost along the full step, on the linearised dynamics.
  void predict() {
    const int n = w_.n;
    const int size = n + w_.m;
    const Iterate<double>& path = *w_.nominal;
    double* change = change_[0];
    double* next = change_[1];
    double slope = 0.0;
    double curvature = 0.0;
    for (int i = 0; i < n; ++i) change[i] = w_.gaps.values[0][i];
    for (int t = 0;; ++t) {
      for (int j = 0; j < w_.m; ++j) {
        change[n + j] = t < w_.horizon ? path.policy.feed_forward[t][j] +
                                             row_times(path.policy.gains[t] + j * n, change, n)
                                       : 0.0;
      }
      slope += row_times(path.gradient[t], change, size);
      for (int i = 0; i < size; ++i) {
        curvature +=
            change[i] * row_times(w_.hessian_at(path.model.hessian, t) + i * size, change, size);
      }
      if (t == w_.horizon) break;
      for (int i = 0; i < n; ++i) {
        next[i] = w_.gaps.values[t + 1][i] + row_times(path.model.a[t] + i * n, change, n) +
                  row_times(path.model.b[t] + i * w_.m, change + n, w_.m);
      }
      for (int i = 0; i < n; ++i) change[i] = next[i];
    }
    slope_ = slope;
    curvature_ = curvature;
  }

  Workspace<double>& w_;
  Passes<double>& passes_;
  Series<double> change_;
  double slope_ = 0;
  double curvature_ = 0;
};

}  // namespace d3roc::D3ROC_ISA
