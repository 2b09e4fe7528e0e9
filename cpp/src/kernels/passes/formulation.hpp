// The problem as the passes evaluate it: its sizes, its terms, and the task of the present solve.
#pragma once

#include "boundary/engine.hpp"
#include "kernels/passes/cost_terms.hpp"
#include "kernels/passes/iterate.hpp"
#include "kernels/passes/sparse_rows.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
class Formulation {
 public:
  explicit Formulation(const detail::Setup& setup)
      : problem(setup.problem),
        layout(setup.layout),
        n(layout.n),
        m(layout.m),
        k(layout.k),
        horizon(problem.horizon()),
        is_constrained(problem.is_constrained()),
        has_limits(problem.has_limits()),
        u_min(problem.u_min().data()),
        u_max(problem.u_max().data()),
        dynamics(problem.model(), layout),
        cost(problem, layout, horizon),
        noise(problem.system(), layout, dynamics, horizon, setup.settings.noise_gradient),
        jacobians_are_constant(dynamics.is_linear() && !noise.bias_varies()),
        sparse_a(layout, 0, n),
        sparse_b(layout, n, m),
        restrained_stages_(1, m) {
    for (int j = 0; j < m && problem.has_rate_limits(); ++j)
      restrained_stages_[0][j] = count_restrained_stages(j);
  }

  Formulation(const Formulation&) = delete;
  Formulation& operator=(const Formulation&) = delete;
  ~Formulation() = default;

  template <class S>
  S sizes() const {
    return {n, m, k};
  }

  D3ROC_INLINE CostPoint<T> cost_point(const Iterate<T>& path, int t) const {
    return {path.z[t],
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

  /// The rate limits: how far control j may fall and rise at stage t.
  D3ROC_INLINE double least_change(int t, int j) const { return period(t) * problem.du_min()[j]; }
  D3ROC_INLINE double most_change(int t, int j) const { return period(t) * problem.du_max()[j]; }
  /// Between the command of stage t and the one before, in steps.
  D3ROC_INLINE double period(int t) const { return t == 0 ? elapsed_ : 1; }

  /// Whether its rate limit restrains that control's feedback at stage t.
  D3ROC_INLINE bool rate_restrains(int t, int j) const { return t < restrained_stages_[0][j]; }

  /// If so, the backward pass leaves nothing out.
  bool is_linear_quadratic() const {
    return jacobians_are_constant && !cost.hessian_depends_on_trajectory() && !noise.varies() &&
           !is_constrained;
  }

  /// Gives a path that was rolled out its cost.
  __attribute__((noinline)) void score(Iterate<T>& path) {
    const T* stages =
        cost.values(path.z, horizon, [&](int t) { return cost_point(path, t); }, path.gradient);
    T sum = stages[horizon];
    T magnitude = abs(sum);
    T least = kInfinity;
    T greatest = -kInfinity;
    for (int t = 0; t < horizon; ++t) {
      sum += stages[t];
      magnitude += abs(stages[t]);
      least = min(stages[t], least);
      greatest = max(stages[t], greatest);
    }
    // Zero times a coordinate is NaN unless that is finite, even if the cost ignores it.
    path.cost = sum + 0.0 * sum_of(path.z.flat(horizon + 1));
    path.magnitude = magnitude;
    path.variation = greatest - least;
    path.is_expanded = false;
  }

  Policy<T> make_policy() const { return {horizon, n, m, k}; }

  Iterate<T> make_iterate() {
    const int size = (n + m) * (n + m);
    Iterate<T> path{
        Series<T>(horizon + 1, n + m),
        Series<T>(horizon + 1, n + m),
        noise.make_path(),
        {per_stage(!jacobians_are_constant, n * n),
         per_stage(!jacobians_are_constant, n * m),
         {per_stage(cost.hessian_depends_on_stage(), size), Series<T>(1, size)}},
        Series<T>(horizon, noise.map_slope_size()),
        make_policy(),
        {Series<T>(horizon + 1, n + m), Series<T>(horizon, n + m), Series<T>(horizon, layout.c)}};
    write_constant_matrices(path);
    return path;
  }

  const Problem& problem;
  const Layout& layout;
  int n;
  int m;
  int k;
  int horizon;  ///< of the solve in progress, which may be shorter than the problem's
  bool is_constrained;
  // The limits of the commands, which a task may narrow.
  bool has_limits;
  const double* u_min;
  const double* u_max;
  Dynamics<T> dynamics;
  CostTerms<T> cost;
  NoiseTerms<T> noise;
  bool jacobians_are_constant;
  SparseRows<T> sparse_a;
  SparseRows<T> sparse_b;

 protected:
  /// Returns whether what is constant in the noise has to be evaluated again.
  bool take(const detail::Task& task) {
    horizon = task.stages > 0 ? task.stages : problem.horizon();
    elapsed_ = task.elapsed;
    has_limits = task.u_min || problem.has_limits();
    u_min = task.u_min ? task.u_min : problem.u_min().data();
    u_max = task.u_max ? task.u_max : problem.u_max().data();
    reference_ = task.reference;
    u_reference_ = task.u_reference;
    parameters_ = task.conditions->parameters.data();
    cost.aim(task);
    dynamics.set_parameters(parameters_);
    noise.freeze(task.freeze_noise);
    noise.take_predicted_covariance(*task.outlook);
    return noise.assume(*task.conditions);
  }

 private:
  // A rate limit only delays a correction, by about the time that the command takes through its
  // range and back. Linear feedback that stayed restrained for longer would be unstable, and its
  // margins would grow without end.
  double count_restrained_stages(int j) const {
    constexpr double kFewest = 20;
    const double range = problem.u_max()[j] - problem.u_min()[j];
    const double round_trip = range / problem.du_max()[j] - range / problem.du_min()[j];
    return is_finite(range) ? max(round_trip, kFewest) : kFewest;
  }

  Series<T> per_stage(bool varies, int size) const {
    return varies ? Series<T>(horizon, size) : Series<T>::shared(size);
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

  Series<double> restrained_stages_;
  double elapsed_ = 1;
  const double* reference_ = nullptr;
  const double* u_reference_ = nullptr;
  const double* parameters_ = nullptr;
};

}  // namespace d3roc::D3ROC_ISA
