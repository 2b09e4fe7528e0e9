// Everything that a solve reads and writes, allocated once.
#pragma once

#include "kernels/ddp/cost_terms.hpp"
#include "kernels/noise/noise_terms.hpp"
#include "support/kernel_table.hpp"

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
  explicit Workspace(const detail::Setup& setup)
      : problem(setup.problem),
        layout(setup.layout),
        n(layout.n),
        m(layout.m),
        k(layout.k),
        horizon(problem.horizon()),
        dynamics(problem.model(), layout),
        cost(problem, layout),
        noise(problem, layout, dynamics, setup.settings.noise_gradient),
        buffers{make_trajectory(), make_trajectory()},
        jacobians_are_constant(dynamics.is_linear() && !noise.needs_expansion()),
        a(per_stage(!jacobians_are_constant, n * n)),
        b(per_stage(!jacobians_are_constant, n * m)),
        hessian(per_stage(cost.hessian_depends_on_stage(), (n + m) * (n + m))),
        terminal_hessian(1, (n + m) * (n + m)),
        gradient(horizon + 1, n + m),
        gaps(kIsPack<T> ? 0 : horizon + 1, n),
        slope(horizon + 1, n + m),
        tilted_hessian(horizon, (n + k) * (n + k)),
        tilted_gradient(horizon, n + k),
        noise_price(horizon, 1),
        control_gradient(horizon, m),
        control_hessian(horizon, m * m),
        feed_forward(horizon, m),
        direction(horizon, m),
        gains(horizon, m * n),
        disturbance_gains(horizon, m * k),
        beside(1, n + m),
        scratch(1, 10 * (n + m + k) * (n + m + k) + 48 * (n + m + k)) {
    if (jacobians_are_constant) dynamics.template jacobians<kDynamic>(nominal->z[0], 0, a[0], b[0]);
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
    return {path.z[t],
            path.z[0],
            reference ? reference + t * layout.states : nullptr,
            u_reference && t < horizon ? u_reference + t * m : nullptr,
            parameters_at(t),
            t,
            t == horizon};
  }
  D3ROC_INLINE const double* parameters_at(int t) const {
    return parameters ? parameters + t * layout.parameters : nullptr;
  }
  template <class S>
  S sizes() const {
    return {n, m, k};
  }

  /// Takes what a solve is for, all but its first trajectory.
  void assume(const detail::Request& request) {
    horizon = request.stages > 0 ? request.stages : problem.horizon();
    reference = request.reference;
    u_reference = request.u_reference;
    parameters = request.conditions->parameters.data();
    dynamics.set_parameters(parameters);
    noise.freeze(request.freeze_noise);
    if (noise.assume(*request.conditions)) {
      for (Trajectory<T>& path : buffers) noise.evaluate(path.z[0], path.noise, 0, 1);
    }
    avoids_kinks = has_gaps = false;
    steps_jointly = layout.is_constrained;
    regularization = 0.0;
  }

  /// The derivative of |v| v is 0 / 0 at rest as it is written, but has a limit there. The offsets
  /// differ, so that they do not cancel in a difference of coordinates.
  __attribute__((noinline)) const T* point_beside(const T* z) {
    for (int i = 0; i < n + m; ++i)
      beside[0][i] = z[i] + 1e-13 * std::sqrt(i + 1.0) * (1.0 + abs(z[i]));
    return beside[0];
  }

  /// If so, the backward pass leaves nothing out.
  bool is_linear_quadratic() const {
    return jacobians_are_constant && !cost.hessian_depends_on_trajectory() && !noise.varies() &&
           !layout.is_constrained;
  }
  T* hessian_at(int t) { return t == horizon ? terminal_hessian[0] : hessian[t]; }
  /// The whole cost's gradient along the nominal trajectory.
  const Series<T>& cost_gradient() const {
    return cost.hessian_depends_on_trajectory() ? gradient : nominal->gradient;
  }

  const Problem& problem;
  const Layout& layout;
  int n;
  int m;
  int k;
  int horizon;  ///< of the solve in progress, which may be shorter than the problem's
  Dynamics<T> dynamics;
  CostTerms<T> cost;
  NoiseTerms<T> noise;

  const double* reference = nullptr;
  const double* u_reference = nullptr;
  const double* parameters = nullptr;
  /// Derivatives are taken a hair's breadth beside the trajectory, since on it some were not
  /// finite.
  bool avoids_kinks = false;
  /// The nominal trajectory is no rollout, and `gaps` says by how much.
  bool has_gaps = false;
  /// The step comes from JointStep, for all stages at once, and not from each stage's box QP.
  bool steps_jointly = false;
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
  Series<T> slope;              ///< the cost's gradient plus the noise gradient
  Series<T> tilted_hessian;     ///< S~
  Series<T> tilted_gradient;    ///< s~
  Series<T> noise_price;        ///< tr(M W) / 2, for M = S~ + theta s~ s~'
  Series<T> control_gradient;   ///< the paper's g
  Series<T> control_hessian;    ///< the paper's H, damped
  Series<T> feed_forward;       ///< k
  Series<T> direction;          ///< the feed-forward term that a trial really takes
  Series<T> gains;              ///< K
  Series<T> disturbance_gains;  ///< K's columns for b

  Series<T> beside;  ///< see `avoids_kinks`
  Series<T> scratch;

 private:
  Series<T> per_stage(bool varies, int size) const {
    return varies ? Series<T>(horizon, size) : Series<T>::shared(size);
  }
};

}  // namespace d3roc::D3ROC_ISA
