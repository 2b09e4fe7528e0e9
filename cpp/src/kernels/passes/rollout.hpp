// The forward passes: rolling a policy out, and expanding the problem along the result.
#pragma once

#include "kernels/passes/workspace.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class Rollout {
 public:
  explicit Rollout(Workspace<T>& workspace)
      : w_(workspace), sizes_(workspace.template sizes<S>()) {}

  /// Fills the nominal trajectory from the starting policy.
  void start(const detail::Request& request) {
    const int m = sizes_.m();
    const int states = model_states();
    put_first_state(request);
    // Past x it holds the hidden states that the starting policy's own controls lead to.
    T* const error = w_.scratch[0];
    for (int i = states; i < w_.layout.first_command; ++i) error[i] = w_.nominal->z[0][i];
    const detail::InitialGuess& guess = request.guess;
    run(
        *w_.nominal, [](int /*t*/) {},
        [&](int t, const T* x, T* u) {
          for (int j = 0; j < m; ++j) u[j] = first_control(request, t, j);
          if (!guess.gains) return;
          for (int i = 0; i < states; ++i) error[i] = x[i];
          move_near(w_.problem.model().shape(), guess.x + t * states, error);
          for (int i = 0; i < states; ++i) error[i] -= guess.x[t * states + i];
          for (int j = 0; j < m; ++j)
            u[j] += row_times(guess.gains + (t * m + j) * states, error, states);
          if (states < sizes_.n() && guess.inner_gains) add_inner_feedback(request, t, x, error, u);
        });
  }

  /// Makes `x_init` the nominal trajectory, and notes the gaps that the dynamics leave in it.
  void place(const detail::Request& request) {
    const int states = model_states();
    Iterate<T>& path = *w_.nominal;
    put_first_state(request);
    const auto put_state = [&](int t) {
      for (int i = 0; i < states; ++i) {
        w_.gaps.values[t][i] = path.z[t][i] - request.guess.x_init[t * states + i];
        path.z[t][i] = request.guess.x_init[t * states + i];
      }
    };
    run(path, put_state, [&](int t, const T* /*x*/, T* u) {
      for (int j = 0; j < sizes_.m(); ++j) u[j] = first_control(request, t, j);
    });
  }

  /// Fills the trial trajectory from u = nominal u + length * direction + K (x - nominal x). A lane
  /// of length zero repeats the nominal trajectory exactly.
  void trial(const T& length) {
    const int n = sizes_.n();
    lanes_agree_ = kWidth<T> == 1;
    const Series<T>& gains = w_.step.policy->gains;
    const MaskOf<T> moves = length > T(0.0);
    for (int i = 0; i < n; ++i) w_.trial->z[0][i] = w_.nominal->z[0][i];
    const auto leave_gap = [&](int t) {
      if (kIsPack<T> || !w_.gaps.are_open) return;
      const T share = t == 0 ? length : length - 1.0;
      for (int i = 0; i < n; ++i) w_.trial->z[t][i] += share * w_.gaps.values[t][i];
    };
    run(*w_.trial, leave_gap, [&](int t, const T* x, T* u) {
      const T* nominal = w_.nominal->z[t];
      for (int j = 0; j < sizes_.m(); ++j) {
        T change = length * w_.step.direction[t][j];
        for (int i = 0; i < n; ++i) change += gains[t][j * n + i] * (x[i] - nominal[i]);
        u[j] = select(moves, nominal[n + j] + change, nominal[n + j]);
      }
    });
  }

  /// The Jacobians at each of `points`, with those of the bias, for the noise that is met there.
  __attribute__((noinline)) void linearize(const Series<T>& points, const NoisePath<T>& noise,
                                           Series<T>& map_slope, Series<T>& a, Series<T>& b) {
    if (lanes_agree_ && w_.dynamics.has_jacobians_along() && !w_.avoids_kinks) {
      w_.dynamics.jacobians_along(points, w_.horizon, a, b);
    } else if (!w_.jacobians_are_constant) {
      for (int t = 0; t < w_.horizon; ++t) {
        if (w_.noise.bias_varies()) {
          // The bias is added to entries that a built-in model takes to be zero already.
          clear(View<T, S::kN, S::kN>{a[t], w_.n, w_.n});
          clear(View<T, S::kN, S::kM>{b[t], w_.n, w_.m});
        }
        w_.dynamics.template jacobians<S::kN>(expansion_point(points[t]), t, a[t], b[t]);
      }
    }
    for (int t = 0; t < w_.horizon && w_.noise.bias_varies(); ++t)
      w_.noise.expand(expansion_point(points[t]), noise, t, map_slope[t], a[t], b[t]);
  }

  void expand(Iterate<T>& path) {
    Linearization<T>& model = path.model;
    if (w_.noise.waits_for_expansion()) w_.noise.evaluate(path.z[0], path.noise, 0, w_.horizon);
    if (!w_.dynamics.template is_inlined<S::kN>() || w_.noise.bias_varies() || w_.avoids_kinks)
      linearize(path.z, path.noise, path.map_slope, model.a, model.b);
    for (int t = 0; t < w_.horizon && w_.noise.only_prices_map(); ++t)
      w_.dynamics.noise_map_jacobian(w_.dynamics.model_point(expansion_point(path.z[t])), t,
                                     path.map_slope[t]);
    w_.cost.take_concavity();
    const bool has_terms = w_.cost.hessian_depends_on_trajectory();
    if (has_terms && path.is_expanded) w_.score(path);
    path.is_expanded = true;
    for (int t = 0; t <= w_.horizon && has_terms; ++t) {
      CostPoint<T> point = w_.cost_point(path, t);
      point.z = expansion_point(path.z[t]);
      w_.cost.expand(point, path.gradient[t], w_.hessian_at(model.hessian, t));
    }
    if (has_terms) w_.cost.expand_functions(path, w_.horizon);
  }

 private:
  D3ROC_INLINE int model_states() const { return S::kN == kDynamic ? w_.layout.states : S::kN; }

  D3ROC_INLINE void put_first_state(const detail::Request& request) {
    const int states = model_states();
    for (int i = 0; i < sizes_.n(); ++i) {
      w_.nominal->z[0][i] = i < states ? request.task.x0[i]
                            : i < w_.layout.first_command
                                ? request.task.belief->hidden[i - states]
                                : request.task.conditions->commands[i - w_.layout.first_command];
    }
    lanes_agree_ = true;
  }

  /// What the starting policy expects among the commands sent, at position `slot` of stage t's z.
  double first_command(const detail::Request& request, int t, int slot) const {
    const int ahead = slot + t * w_.m - w_.n;
    if (ahead < 0)
      return request.task.conditions->commands[slot + t * w_.m - w_.layout.first_command];
    return first_control(request, ahead / w_.m, ahead % w_.m);
  }

  void add_inner_feedback(const detail::Request& request, int t, const T* x, T* hidden,
                          T* u) const {
    const Layout& layout = w_.layout;
    const double* gains = request.guess.inner_gains + t * w_.m * layout.inner();
    for (int i = layout.states; i < w_.n; ++i, ++gains) {
      const T expected = i < layout.first_command ? hidden[i] : T(first_command(request, t, i));
      for (int j = 0; j < w_.m; ++j) u[j] += gains[j * layout.inner()] * (x[i] - expected);
    }
    for (int j = 0; j < w_.m && !layout.drives.empty(); ++j) {
      const Drive& drive = layout.drives[j];
      if (drive.lag_slot < 0) continue;
      const T command = first_command(request, t, layout.acting[j]);
      hidden[drive.lag_slot] = drive.follow(hidden, command, drive.decay);
    }
  }

  // Before the plain limits, which win if the last command was outside them.
  void limit_rates(int t, T* z) const {
    for (int j = 0; j < w_.m; ++j) {
      const T latest = z[w_.layout.latest + j];
      z[w_.n + j] =
          min(latest + w_.most_change(t, j), max(latest + w_.least_change(t, j), z[w_.n + j]));
    }
  }

  D3ROC_INLINE double first_control(const detail::Request& request, int t, int j) const {
    return request.guess.u ? request.guess.u[t * sizes_.m() + j]
                           : control_reference(w_.problem, request.task.u_reference, t, j);
  }

  D3ROC_INLINE const T* expansion_point(const T* z) {
    return w_.avoids_kinks ? point_beside(z, sizes_.z(), w_.scratch[0]) : z;
  }

  // `displace` may move each state from where the dynamics put it.
  template <class Displace, class Policy>
  D3ROC_INLINE void run(Iterate<T>& path, Displace displace, Policy policy) {
    const int n = sizes_.n();
    const double* lower = w_.u_min;
    const double* upper = w_.u_max;
    for (int t = 0; t < w_.horizon; ++t) {
      T* z = path.z[t];
      displace(t);
      policy(t, z, z + n);
      if (S::kN == kDynamic && w_.problem.has_rate_limits()) limit_rates(t, z);
      for (int j = 0; j < sizes_.m(); ++j) z[n + j] = clamp(z[n + j], lower[j], upper[j]);
      w_.dynamics.template step<S::kN>(z, t, path.z[t + 1], path.model.a[t], path.model.b[t]);
      if (!w_.noise.has_bias()) continue;
      if (w_.noise.bias_varies()) w_.noise.evaluate_bias(z, path.noise, t);
      w_.noise.add_bias(path.noise, t, path.z[t + 1]);
    }
    displace(w_.horizon);
    for (int j = 0; j < sizes_.m(); ++j) path.z[w_.horizon][n + j] = 0.0;
    w_.score(path);
  }

  Workspace<T>& w_;
  S sizes_;
  bool lanes_agree_ = true;  // until each has taken a step of its own
};

}  // namespace d3roc::D3ROC_ISA
