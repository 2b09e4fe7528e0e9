// The passes over the horizon behind one interface, so that only they are compiled for each size.
#pragma once

#include <memory>

#include "kernels/passes/workspace.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct BackwardResult {
  T promised;          ///< the fall in risk that a full step would bring on the local problem
  T gradient_term;     ///< the part of the risk, beyond the cost, that the cost's gradient makes
  T log_det_term;      ///< the log-determinant part
  MaskOf<T> broke;     ///< theta is past breakdown
  MaskOf<T> singular;  ///< a control Hessian was not positive definite
};

template <class T>
struct Substituted {
  T promised;
  MaskOf<T> keeps_limits;  ///< the same controls are on their limits as in the backward pass
};

template <class T>
struct AdjointRequest {
  MaskOf<T> spread = no_lanes<T>();    ///< where the worst case's covariance counts
  bool slopes = false;                 ///< write the iterate's
  Series<T>* value_weights = nullptr;  ///< with `spread`: M for each stage
};

/// Of the worst case's noise, in units of the reference's and summed over the horizon.
template <class T>
struct Moments {
  T shift;   ///< its squared mean
  T spread;  ///< its variance, less the reference's
};

template <class T>
class Passes {
 public:
  Passes() = default;
  Passes(const Passes&) = delete;
  Passes& operator=(const Passes&) = delete;
  virtual ~Passes() = default;

  virtual void start(const detail::Request& request) = 0;
  /// Only for a single theta.
  virtual void place(const detail::Request& request) = 0;
  virtual void trial(const T& length) = 0;
  virtual void linearize(const Series<T>& points, const NoisePath<T>& noise, Series<T>& map_slope,
                         Series<T>& a, Series<T>& b) = 0;
  virtual void expand(Iterate<T>& path) = 0;
  virtual BackwardResult<T> backward(const LocalProblem<T>& local,
                                     const Series<T>* tilts = nullptr) = 0;
  virtual Moments<T> adjoint(const LocalProblem<T>& local, const AdjointRequest<T>& wanted) = 0;
  virtual Substituted<T> substitute(const LocalProblem<T>& local, bool writes_step,
                                    Series<T>* costates = nullptr) = 0;
};

// Where the baseline serves only processors without AVX2, it is not worth the time to compile more.
#ifdef D3ROC_IS_FALLBACK
constexpr bool kHasMoreSizes = false;
#else
constexpr bool kHasMoreSizes = true;
#endif

template <class T>
bool has_fixed_sizes(const Workspace<T>& w, int n, int m, int k = 0) {
  return w.n == n && w.m == m && w.k == k && n == w.layout.states && w.layout.drives.empty() &&
         !w.layout.correction && w.layout.shocks <= n &&
         w.problem.model().shape().quaternions.empty();
}

/// Makes the `Sized` whose sizes fit: unrolled for the car, with and without memory, the unicycle
/// and the cart-pole, and else the general one.
template <class Base, template <class> class Sized, class T, class... Arguments>
std::unique_ptr<Base> make_sized(Workspace<T>& w, const Arguments&... arguments) {
  if constexpr (kHasMoreSizes) {
    if (has_fixed_sizes(w, 4, 2)) return std::make_unique<Sized<Sizes<4, 2>>>(w, arguments...);
    if (has_fixed_sizes(w, 4, 2, 4))
      return std::make_unique<Sized<Sizes<4, 2, 4>>>(w, arguments...);
    if (has_fixed_sizes(w, 3, 2)) return std::make_unique<Sized<Sizes<3, 2>>>(w, arguments...);
    if (has_fixed_sizes(w, 4, 1)) return std::make_unique<Sized<Sizes<4, 1>>>(w, arguments...);
  }
  return std::make_unique<Sized<AnySizes>>(w, arguments...);
}

template <class T>
std::unique_ptr<Passes<T>> make_passes(Workspace<T>& workspace);

}  // namespace d3roc::D3ROC_ISA
