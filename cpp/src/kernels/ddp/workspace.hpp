// What the passes over the horizon share, allocated once.
#pragma once

#include "kernels/ddp/cost_terms.hpp"
#include "kernels/ddp/iterate.hpp"
#include "support/kernel_table.hpp"

namespace d3roc::D3ROC_ISA {

/// A trial takes u = nominal u + length * direction + K (x - nominal x).
template <class T>
struct Step {
  Policy<T>* policy;    ///< has K, and the feed-forward term k that `direction` is made from
  Series<T> direction;  ///< (horizon, m)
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
        jacobians_are_constant(dynamics.is_linear() && !noise.bias_varies()),
        iterates{make_iterate(), make_iterate()},
        step{&nominal->policy, Series<T>(horizon, m)},
        gaps(kIsPack<T> ? 0 : horizon + 1, n),
        scratch(1, 12 * (n + m + k) * (n + m + k) + 48 * (n + m + k)) {
    for (Iterate<T>& iterate : iterates) write_constant_matrices(iterate);
  }

  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  ~Workspace() = default;

  Policy<T> make_policy() const { return {horizon, n, m, k}; }
  Slopes<T> make_slopes() const {
    return {Series<T>(horizon + 1, n + m), Series<T>(horizon, n + m), Series<T>(horizon, layout.c)};
  }
  Linearization<T> make_linearization() const {
    const int size = (n + m) * (n + m);
    return {per_stage(!jacobians_are_constant, n * n),
            per_stage(!jacobians_are_constant, n * m),
            {per_stage(cost.hessian_depends_on_stage(), size), Series<T>(1, size)}};
  }

  D3ROC_INLINE CostPoint<T> cost_point(const Iterate<T>& path, int t) const {
    return {path.z[t],
            path.z[0],
            reference_ ? reference_ + t * layout.states : nullptr,
            u_reference_ && t < horizon ? u_reference_ + t * m : nullptr,
            parameters_at(t),
            t,
            t == horizon};
  }
  D3ROC_INLINE const double* parameters_at(int t) const {
    return parameters_ ? parameters_ + t * layout.parameters : nullptr;
  }
  template <class AnyHessians>
  D3ROC_INLINE auto* hessian_at(AnyHessians& hessian, int t) const {
    return t == horizon ? hessian.terminal[0] : hessian.stages[t];
  }
  /// The derivative of the next state's `row` by a position in z.
  const T& jacobian_at(const Linearization<T>& model, int t, int row, int slot) const {
    return slot < n ? model.a[t][row * n + slot] : model.b[t][row * m + slot - n];
  }
  template <class S>
  S sizes() const {
    return {n, m, k};
  }

  /// Takes what a solve is for, all but its first trajectory.
  void assume(const detail::Request& request) {
    horizon = request.stages > 0 ? request.stages : problem.horizon();
    reference_ = request.reference;
    u_reference_ = request.u_reference;
    parameters_ = request.conditions->parameters.data();
    dynamics.set_parameters(parameters_);
    noise.freeze(request.freeze_noise);
    if (noise.assume(*request.conditions)) {
      for (Iterate<T>& path : iterates) noise.evaluate(path.z[0], path.noise, 0, 1);
    }
    avoids_kinks = has_gaps = false;
  }

  void accept_trial() { std::swap(nominal, trial); }

  /// If so, the backward pass leaves nothing out.
  bool is_linear_quadratic() const {
    return jacobians_are_constant && !cost.hessian_depends_on_trajectory() && !noise.varies() &&
           !layout.is_constrained;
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
  bool jacobians_are_constant;
  /// Derivatives are taken a hair's breadth beside the trajectory, since on it some were not
  /// finite.
  bool avoids_kinks = false;
  /// The nominal trajectory is no rollout, and `gaps` says by how much.
  bool has_gaps = false;

  Iterate<T> iterates[2];
  Iterate<T>* nominal = &iterates[0];
  Iterate<T>* trial = &iterates[1];
  Step<T> step;
  Series<T> gaps;  ///< where x0 or the dynamics put each state, minus where it is
  Series<T> scratch;

 private:
  Series<T> per_stage(bool varies, int size) const {
    return varies ? Series<T>(horizon, size) : Series<T>::shared(size);
  }

  Iterate<T> make_iterate() {
    return {Series<T>(horizon + 1, n + m),
            Series<T>(horizon + 1, n + m),
            noise.make_path(),
            make_linearization(),
            Series<T>(horizon, noise.map_slope_size()),
            make_policy(),
            make_slopes()};
  }

  void write_constant_matrices(Iterate<T>& path) {
    Linearization<T>& model = path.model;
    if (jacobians_are_constant)
      dynamics.template jacobians<kDynamic>(path.z[0], 0, model.a[0], model.b[0]);
    if (cost.hessian_depends_on_trajectory()) return;
    for (int t = model.hessian.stages.is_shared() ? horizon - 1 : 0; t <= horizon; ++t) {
      cost.expand(cost_point(path, t), path.gradient[t], hessian_at(model.hessian, t));
    }
  }

  const double* reference_ = nullptr;
  const double* u_reference_ = nullptr;
  const double* parameters_ = nullptr;
};

}  // namespace d3roc::D3ROC_ISA
