// The part of a stage of the recursion that has the size of the control: damping, limits, the
// feed-forward term and the gains. It is a chain of scalar work, so it is unrolled for up to four
// controls.
#pragma once

#include "kernels/passes/box_qp.hpp"
#include "kernels/passes/passes.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, int M>
class ControlStep {
 public:
  D3ROC_INLINE ControlStep(const Workspace<T>& w, const LocalProblem<T>& local, int t)
      : w_(w), local_(local), policy_(*local.policy), t_(t), u_(local.path->z[t] + w.n) {}

  /// From Qu and the lower triangle of Quu, it writes the policy's control Hessian, gradient and
  /// factor, freedom and feed-forward term, and turns Qxu into `gains`, which is K'. Returns
  /// whether a control follows the command before it.
  template <class Hessian, class Gradient, class Gains>
  D3ROC_INLINE bool take(const Hessian& Quu, const Gradient& Qu, const Gains& Qxu, Gains& gains,
                         Arena<T> arena, BackwardResult<T>& result) const {
    auto damped = arena.template take<M, M>(m(), m());
    for (int j = 0; j < m(); ++j) {
      for (int i = j; i < m(); ++i) damped(i, j) = Quu(i, j);
    }
    if (any(local_.damping > T(0.0))) damp(damped);

    BoxQp<T, M> qp(arena, m());
    // With constraints the step is found later, for all stages at once.
    if (!kIsPack<T> && w_.finds_gains_alone()) {
      if constexpr (!kIsPack<T>) find_saturated<Gains::kStride == kPadded>();
      qp.hold(damped, policy_.freedom[t_]);
    } else {
      auto k = arena.template take<M>(m());
      step_within_limits(arena, qp, damped, Qu, k);
      for (int j = 0; j < m(); ++j) {
        T mean_slope = Qu[j] + 0.5 * Quu(j, j) * k[j];
        for (int i = j + 1; i < m(); ++i) mean_slope += Quu(i, j) * k[i];
        result.promised -= mean_slope * k[j];
        policy_.feed_forward[t_][j] = k[j];
        policy_.freedom[t_][j] = qp.freedom(j);
      }
    }
    result.singular = result.singular || qp.singular();
    T* const hessian = policy_.control_hessian[t_];
    T* const factor = policy_.control_factor[t_];
    for (int j = 0; j < m(); ++j) {
      policy_.control_gradient[t_][j] = Qu[j];
      for (int i = j; i < m(); ++i) {
        hessian[j * m() + i] = hessian[i * m() + j] = damped(i, j);
        factor[j * m() + i] = qp.factor()(i, j);
      }
    }
    if constexpr (Gains::kStride == kPadded) {
      if (w_.problem.has_rate_limits() && w_.finds_gains_alone())
        return write_following_gains(View<const T, M, M>{factor, m(), m()}, Qxu, gains);
    }
    apply_negative_inverse(qp.factor(), Qxu, gains);
    return false;
  }

 private:
  D3ROC_INLINE int m() const { return M == kDynamic ? w_.m : M; }

  template <class Hessian, class Gradient, class Vector>
  D3ROC_INLINE void step_within_limits(Arena<T> arena, BoxQp<T, M>& qp, const Hessian& damped,
                                       const Gradient& Qu, Vector& k) const {
    if (!w_.has_limits) return qp.solve_unbounded(damped, Qu, k);
    auto lower = arena.template take<M>(m());
    auto upper = arena.template take<M>(m());
    for (int i = 0; i < m(); ++i) {
      lower[i] = w_.u_min[i] - u_[i];
      upper[i] = w_.u_max[i] - u_[i];
      if (kIsPack<T> || !w_.gaps.are_open) continue;
      // Closing the gaps will move the state, so only a control that is on a limit is held there.
      lower[i] = select(lower[i] < T(0.0), T(-kInfinity), lower[i]);
      upper[i] = select(upper[i] > T(0.0), T(kInfinity), upper[i]);
    }
    qp.solve(damped, Qu, lower, upper, k);
  }

  // Kernels of fixed size keep no commands, and so have no rate limits.
  template <bool MayRamp>
  D3ROC_INLINE void find_saturated() const {
    constexpr double kNear = 1e-9;
    for (int j = 0; j < m(); ++j) {
      const double reach = kNear * abs(u_[j]);
      const bool is_held = u_[j] - reach <= w_.u_min[j] || u_[j] + reach >= w_.u_max[j];
      const bool is_restrained = MayRamp && w_.rate_restrains(t_, j);
      const double change = is_restrained ? u_[j] - u_[j - m()] : 0;
      const bool is_ramping =
          is_restrained && (change >= (1 - kNear) * w_.most_change(t_, j) - reach ||
                            change <= (1 - kNear) * w_.least_change(t_, j) + reach);
      policy_.freedom[t_][j] = is_held ? kHeld : is_ramping ? kRamping : kFree;
    }
  }

  // A control on its rate limit follows the command before it.
  template <class Factor, class Gains>
  bool write_following_gains(const Factor& factor, const Gains& Qxu, Gains& gains) const {
    bool any_follows = false;
    const auto each_ramping = [&](auto body) {
      for (int j = 0; j < m(); ++j) {
        if (policy_.freedom[t_][j] == kRamping) body(j, w_.layout.latest + j);
      }
    };
    copy(gains, Qxu);
    each_ramping([&](int j, int command) {
      any_follows = true;
      for (int i = 0; i < m(); ++i) gains(command, i) += policy_.control_hessian[t_][j * m() + i];
    });
    apply_negative_inverse(factor, gains, gains);
    each_ramping([&](int j, int command) { gains(command, j) += 1.0; });
    return any_follows;
  }

  // Marquardt's scaling, so that the damping does not depend on the units of the controls.
  template <class Hessian>
  D3ROC_INLINE void damp(Hessian& h) const {
    T largest = 1e-200;
    for (int i = 0; i < m(); ++i) largest = max(h(i, i), largest);
    const T fallback = 1e-3 * max(largest, local_.path->magnitude);
    for (int i = 0; i < m(); ++i) {
      h(i, i) += local_.damping * select(h(i, i) > 1e-12 * fallback, h(i, i), fallback);
    }
  }

  const Workspace<T>& w_;
  const LocalProblem<T>& local_;
  Policy<T>& policy_;
  int t_;
  const T* u_;
};

/// One copy serves every kernel that pads. The arguments are temporaries.
template <int M>
__attribute__((noinline)) bool take_padded_step(const Workspace<double>& w,
                                                const LocalProblem<double>& local, int t,
                                                const double* Quu, const double* Qu, double* Qxu,
                                                double* gains, Arena<double> arena,
                                                BackwardResult<double>& result) {
  using Gains = View<double, kDynamic, M, kPadded>;
  Gains target{gains, w.n, w.m, padded(w.n)};
  return ControlStep<double, M>(w, local, t)
      .take(View<const double, M, M, M == kDynamic ? kDynamic : padded(M)>{Quu, w.m, w.m,
                                                                           padded(w.m)},
            Qu, Gains{Qxu, w.n, w.m, padded(w.n)}, target, arena, result);
}

template <class T, class Hessian, class Gradient, class Gains>
D3ROC_INLINE bool take_control_step(const Workspace<T>& w, const LocalProblem<T>& local, int t,
                                    const Hessian& Quu, const Gradient& Qu, Gains& Qxu,
                                    Gains& gains, Arena<T> arena, BackwardResult<T>& result) {
  if constexpr (Hessian::kStride == kPadded) {
    const auto take = w.m == 1   ? take_padded_step<1>
                      : w.m == 2 ? take_padded_step<2>
                      : w.m == 3 ? take_padded_step<3>
                      : w.m == 4 ? take_padded_step<4>
                                 : take_padded_step<kDynamic>;
    return take(w, local, t, &Quu[0], &Qu[0], &Qxu[0], &gains[0], arena, result);
  } else {
    return ControlStep<T, Hessian::kRows>(w, local, t).take(Quu, Qu, Qxu, gains, arena, result);
  }
}

}  // namespace d3roc::D3ROC_ISA
