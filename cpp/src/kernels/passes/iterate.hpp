// A trajectory, and what the solver knows about it. Layout explains the sizes n, m and k.
#pragma once

#include "kernels/noise/noise_terms.hpp"

namespace d3roc::D3ROC_ISA {

/// The cost's Hessians over z, made convex.
template <class T>
struct Hessians {
  Series<T> stages;
  Series<T> terminal;
};

/// The matrices along a trajectory. They are row-major, so column-major views see the transposes.
template <class T>
struct Linearization {
  Series<T> a;
  Series<T> b;
  Hessians<T> hessian;

  void copy_lanes(const MaskOf<T>& mask, const Linearization& source) {
    a.copy_lanes(mask, source.a);
    b.copy_lanes(mask, source.b);
    hessian.stages.copy_lanes(mask, source.hessian.stages);
    hessian.terminal.copy_lanes(mask, source.hessian.terminal);
  }
};

/// What feedback a control gives.
constexpr double kFree = 1;
constexpr double kHeld = 0;      ///< none: it is on a limit
constexpr double kRamping = -1;  ///< that of the command before it: it is on its rate limit

/// What a backward pass leaves at each stage.
template <class T>
struct Policy {
  Policy(int horizon, int n, int m, int k)
      : hessian(Series<T>::unset(horizon, (n + k) * (n + k))),
        tilted_hessian(Series<T>::unset(horizon, (n + k) * (n + k))),
        tilted_gradient(horizon, n + k),
        control_gradient(horizon, m),
        control_hessian(horizon, m * m),
        control_factor(horizon, m * m),
        freedom(horizon, m),
        feed_forward(horizon, m),
        gains(horizon, m * n),
        disturbance_gains(horizon, m * k) {}

  void copy_lanes(const MaskOf<T>& mask, const Policy& source) {
    for (const auto member :
         {&Policy::tilted_hessian, &Policy::tilted_gradient, &Policy::hessian,
          &Policy::control_gradient, &Policy::control_hessian, &Policy::control_factor,
          &Policy::freedom, &Policy::feed_forward, &Policy::gains, &Policy::disturbance_gains}) {
      (this->*member).copy_lanes(mask, source.*member);
    }
  }

  Series<T> hessian;            ///< S of the next stage; not written at theta = 0
  Series<T> tilted_hessian;     ///< S~ of the next stage; only for the adjoint pass
  Series<T> tilted_gradient;    ///< s~ of the next stage
  Series<T> control_gradient;   ///< Qu
  Series<T> control_hessian;    ///< Quu, damped
  Series<T> control_factor;     ///< BoxQp's, of that
  Series<T> freedom;            ///< kFree, kHeld or kRamping
  Series<T> feed_forward;       ///< k
  Series<T> gains;              ///< K
  Series<T> disturbance_gains;  ///< K's columns for b
};

/// The noise cost's derivatives, each stage's z taken by itself.
template <class T>
struct Slopes {
  Series<T> linear;          ///< by z, through the cost's gradient
  Series<T> of_map;          ///< by z, through the noise map
  Series<T> variance_price;  ///< by each channel's variance
};

template <class T>
struct Iterate {
  // From the rollout.
  Series<T> z;         ///< (x, u) at each stage; the last u is zero
  Series<T> gradient;  ///< of the cost; until `is_expanded`, of its quadratic terms alone
  NoisePath<T> noise;  ///< until the expansion, only what makes the bias
  // From the expansion, and from the backward pass on it.
  Linearization<T> model;
  Series<T> map_slope;  ///< the derivatives of the noise map
  Policy<T> policy;
  Slopes<T> slopes;  ///< from the adjoint pass, and only until the next trial

  T cost = 0.0;       ///< NaN if a state or a control is not finite
  T magnitude = 0.0;  ///< the sum of the stage costs' absolute values
  T variation = 0.0;  ///< the greatest stage cost less the least
  bool is_expanded = false;

  void copy_lanes(const MaskOf<T>& mask, const Iterate& source) {
    z.copy_lanes(mask, source.z);
    gradient.copy_lanes(mask, source.gradient);
    noise.copy_lanes(mask, source.noise);
    model.copy_lanes(mask, source.model);
    map_slope.copy_lanes(mask, source.map_slope);
    policy.copy_lanes(mask, source.policy);
    cost = select(mask, source.cost, cost);
    magnitude = select(mask, source.magnitude, magnitude);
    variation = select(mask, source.variation, variation);
  }
};

/// A linear-quadratic problem about a trajectory, and the policy for it. Its parts are borrowed.
template <class T>
struct LocalProblem {
  Iterate<T>* path = nullptr;
  const Hessians<T>* hessian = nullptr;
  const Series<T>* gradient = nullptr;
  Policy<T>* policy = nullptr;
  T theta = 0.0;
  T damping = 0.0;
};

/// The problem whose parts are all the iterate's own.
template <class T>
LocalProblem<T> local_problem(Iterate<T>& iterate, const T& theta, const T& damping) {
  return {&iterate, &iterate.model.hessian, &iterate.gradient, &iterate.policy, theta, damping};
}

}  // namespace d3roc::D3ROC_ISA
