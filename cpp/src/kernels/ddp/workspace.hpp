// Everything that a solve reads and writes, allocated once.
#pragma once

#include "d3roc/solver.hpp"
#include "kernels/ddp/cost_terms.hpp"
#include "kernels/noise/noise_terms.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct Trajectory {
  Series<T> z;         ///< (x, u) at each stage; the last u is zero
  Series<T> gradient;  ///< of the cost's quadratic terms
  NoisePath<T> noise;
  T cost = 0.0;       ///< NaN if a state or a control is not finite
  T magnitude = 0.0;  ///< the sum of the stage costs' absolute values

  void copy_lanes(const MaskOf<T>& mask, const Trajectory& source) {
    z.copy_lanes(mask, source.z);
    gradient.copy_lanes(mask, source.gradient);
    noise.copy_lanes(mask, source.noise);
    cost = select(mask, source.cost, cost);
    magnitude = select(mask, source.magnitude, magnitude);
  }
};

template <class T>
struct Workspace {
  Workspace(const Problem& source, const SolverSettings& settings)
      : problem(source),
        n(source.states()),
        m(source.controls()),
        horizon(source.horizon()),
        dynamics(source.model()),
        cost(source),
        noise(source, dynamics, settings.noise_gradient),
        buffers{make_trajectory(), make_trajectory()},
        jacobians_are_constant(dynamics.is_linear() && !noise.needs_expansion()),
        a(per_stage(!jacobians_are_constant, n * n)),
        b(per_stage(!jacobians_are_constant, n * m)),
        hessian(per_stage(cost.hessian_depends_on_stage(), (n + m) * (n + m))),
        terminal_hessian(1, (n + m) * (n + m)),
        gradient(horizon + 1, n + m),
        gaps(kIsPack<T> ? 0 : horizon + 1, n),
        slope(horizon + 1, n + m),
        tilted_hessian(horizon, n * n),
        tilted_gradient(horizon, n),
        control_hessian(horizon, m * m),
        feed_forward(horizon, m),
        direction(horizon, m),
        gains(horizon, m * n),
        beside(1, n + m),
        scratch(1, 6 * (n + m) * (n + m) + 16 * (n + m)) {
    if (jacobians_are_constant) dynamics.template jacobians<kDynamic>(nominal->z[0], a[0], b[0]);
    if (!cost.hessian_depends_on_trajectory()) {
      for (int t = hessian.is_shared() ? horizon - 1 : 0; t <= horizon; ++t) {
        cost.expand(cost_point(*nominal, t), gradient[t], hessian_at(t));
      }
    }
  }

  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  ~Workspace() = default;

  Trajectory<T> make_trajectory() {
    return {Series<T>(horizon + 1, n + m), Series<T>(horizon + 1, n + m), noise.make_path()};
  }
  D3ROC_INLINE CostPoint<T> cost_point(const Trajectory<T>& path, int t) const {
    return {path.z[t], reference ? reference + t * n : nullptr,
            u_reference && t < horizon ? u_reference + t * m : nullptr, t, t == horizon};
  }
  /// If so, the backward pass leaves nothing out.
  bool is_linear_quadratic() const {
    return jacobians_are_constant && !cost.hessian_depends_on_trajectory() && !noise.varies();
  }
  T* hessian_at(int t) { return t == horizon ? terminal_hessian[0] : hessian[t]; }
  /// The whole cost's gradient along the nominal trajectory.
  const Series<T>& cost_gradient() const {
    return cost.hessian_depends_on_trajectory() ? gradient : nominal->gradient;
  }

  const Problem& problem;
  int n;
  int m;
  int horizon;  ///< of the solve in progress, which may be shorter than the problem's
  Dynamics<T> dynamics;
  CostTerms<T> cost;
  NoiseTerms<T> noise;

  const double* reference = nullptr;
  const double* u_reference = nullptr;
  /// Derivatives are taken a hair's breadth beside the trajectory, since on it some were not
  /// finite.
  bool avoids_kinks = false;
  /// The nominal trajectory is no rollout, and `gaps` says by how much.
  bool has_gaps = false;
  T theta = 0.0;
  T regularization = 0.0;

  Trajectory<T> buffers[2];
  Trajectory<T>* nominal = &buffers[0];
  Trajectory<T>* trial = &buffers[1];

  // The expansion along the nominal trajectory. Row-major, so the column-major views see the
  // transposes.
  bool jacobians_are_constant;
  Series<T> a;
  Series<T> b;
  Series<T> hessian;
  Series<T> terminal_hessian;
  Series<T> gradient;
  Series<T> gaps;  ///< where x0 or the dynamics put each state, minus where it is

  // Results of the backward pass.
  Series<T> slope;            ///< the cost's gradient plus the noise gradient
  Series<T> tilted_hessian;   ///< S~
  Series<T> tilted_gradient;  ///< s~
  Series<T> control_hessian;  ///< the paper's H
  Series<T> feed_forward;     ///< k
  Series<T> direction;        ///< the feed-forward term that a trial really takes
  Series<T> gains;            ///< K

  Series<T> beside;  ///< see `avoids_kinks`
  Series<T> scratch;

 private:
  Series<T> per_stage(bool varies, int size) const {
    return varies ? Series<T>(horizon, size) : Series<T>::shared(size);
  }
};

}  // namespace d3roc::D3ROC_ISA
