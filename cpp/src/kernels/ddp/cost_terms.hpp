// The value, gradient and convex Hessian of the cost at one stage.
#pragma once

#include <utility>
#include <vector>

#include "kernels/ddp/taped_cost.hpp"

namespace d3roc::D3ROC_ISA {

/// The control that the cost prefers at stage `t`.
inline double control_reference(const Problem& problem, const double* u_reference, std::size_t t,
                                std::size_t control) {
  if (u_reference) return u_reference[t * problem.controls() + control];
  const auto& quadratics = problem.cost().quadratics;
  return quadratics.empty() ? 0.0 : quadratics[0].u_ref[control];
}

template <class T>
class CostTerms {
 public:
  explicit CostTerms(const Problem& problem)
      : cost_(problem.cost()),
        shape_(problem.model().shape()),
        n_(problem.states()),
        m_(problem.controls()),
        last_stage_(problem.horizon() - 1),
        has_general_terms_(!cost_.limits.empty() || !cost_.obstacles.empty() ||
                           !cost_.tapes.empty()),
        is_angle_(1, n_),
        sign_of_(1, n_),
        scratch_(1, 2 * (n_ + m_)) {
    for (const int angle : shape_.angles) is_angle_[0][angle] = 1;
    for (int i = 0; i < n_; ++i) sign_of_[0][i] = -1;
    for (const Quaternion& quaternion : shape_.quaternions) {
      for (const int i : quaternion) sign_of_[0][i] = quaternion[0];
    }
    for (const TapeCost& term : cost_.tapes) {
      const double* goal = term.goal.data();
      if (!term.stage.empty())
        taped_[0].emplace_back(shape_, term.stage, term.stage_expansion, goal);
      if (!term.terminal.empty()) {
        taped_[1].emplace_back(shape_, term.terminal, term.terminal_expansion, goal);
      }
    }
  }

  /// Whether an expansion has left negative curvature out, in any lane, since the last call.
  bool take_concavity() { return std::exchange(is_concave_, false); }

  bool hessian_depends_on_trajectory() const { return has_general_terms_; }

  bool hessian_depends_on_stage() const {
    bool varies = has_general_terms_;
    for (const QuadraticCost& term : cost_.quadratics) {
      varies = varies || static_cast<int>(term.q.size() + term.r.size()) > n_ * n_ + m_ * m_;
    }
    return varies;
  }

  /// The value. Also writes the quadratic terms' gradient, which comes for free.
  template <class S>
  D3ROC_INLINE T value(const S& sizes, const CostPoint<T>& point, T* gradient) {
    const int n = sizes.n();
    const int m = sizes.m();
    Arena<T> arena(scratch_[0]);
    auto error = arena.template take<S::kZ>(sizes.z());
    auto slope = arena.template take<S::kZ>(sizes.z());
    slope.fill(0.0);
    T twice = 0.0;
    const auto add_block = [&](const double* weights, int first, int size) {
      for (int i = 0; i < size; ++i) {
        const T weighted = row_times(weights + i * size, &error[first], size);
        slope[first + i] += weighted;
        twice += weighted * error[first + i];
      }
    };
    for (const QuadraticCost& term : cost_.quadratics) {
      const double* goal = point.reference ? point.reference : term.goal.data();
      for (int i = 0; i < n; ++i) {
        error[i] = point.z[i] - goal[i];
        if (is_angle_[0][i] != 0) error[i] = wrap_angle(error[i]);
      }
      if constexpr (S::kN == kDynamic || S::kN >= 4) {
        for (const Quaternion& quaternion : shape_.quaternions) {
          const T sign = hemisphere(quaternion, point.z, goal);
          for (int i = 0; i < n; ++i) {
            if (sign_of_[0][i] == quaternion[0]) error[i] = point.z[i] - sign * goal[i];
          }
        }
      }
      add_block(state_weights(term, point), 0, n);
      if (point.terminal) continue;
      const double* u_ref = point.u_reference ? point.u_reference : term.u_ref.data();
      for (int i = 0; i < m; ++i) error[n + i] = point.z[n + i] - u_ref[i];
      add_block(at_stage(term.r, m_, point.stage), n, m);
    }
    for (int i = 0; i < n + m; ++i) gradient[i] = slope[i];
    return has_general_terms_ ? 0.5 * twice + general_terms(point, nullptr, nullptr) : 0.5 * twice;
  }

  /// Writes the whole Hessian, and adds to `gradient` what `value` left out.
  __attribute__((noinline)) void expand(const CostPoint<T>& point, T* gradient, T* hessian) {
    const int size = n_ + m_;
    for (int i = 0; i < size * size; ++i) hessian[i] = 0.0;
    const auto add_block = [&](const double* weights, int first, int count) {
      for (int i = first; i < first + count; ++i) {
        for (int j = first; j < first + count; ++j) hessian[i * size + j] += *weights++;
      }
    };
    for (const QuadraticCost& term : cost_.quadratics) {
      add_block(state_weights(term, point), 0, n_);
      if (!point.terminal) add_block(at_stage(term.r, m_, point.stage), n_, m_);
    }
    if (has_general_terms_) general_terms(point, gradient, hessian);
  }

 private:
  D3ROC_INLINE const double* at_stage(const std::vector<double>& weights, int size,
                                      int stage) const {
    if (static_cast<int>(weights.size()) == size * size) return weights.data();
    return weights.data() + (stage < last_stage_ ? stage : last_stage_) * size * size;
  }

  D3ROC_INLINE const double* state_weights(const QuadraticCost& term,
                                           const CostPoint<T>& point) const {
    return point.terminal ? term.qf.data() : at_stage(term.q, n_, point.stage);
  }

  /// Their value if `gradient` is null; else adds their derivatives.
  __attribute__((noinline)) T general_terms(const CostPoint<T>& point, T* gradient, T* hessian) {
    T total = 0.0;
    for (const StateLimit& term : cost_.limits) total += limit(term, point.z, gradient, hessian);
    for (const Obstacle& term : cost_.obstacles) total += ball(term, point.z, gradient, hessian);
    for (TapedCost<T>& term : taped_[point.terminal ? 1 : 0]) {
      if (!gradient) total += term.value(point);
      if (gradient && term.expand(point, gradient, hessian)) is_concave_ = true;
    }
    return total;
  }

  T limit(const StateLimit& term, const T* x, T* gradient, T* hessian) const {
    const int i = term.state;
    // A limit on part of a quaternion is for the form whose scalar part is not negative.
    const int scalar = sign_of_[0][i];
    const T sign = scalar < 0 ? T(1.0) : select(x[scalar] < T(0.0), T(-1.0), T(1.0));
    T value = sign * x[i];
    if (is_angle_[0][i] != 0 && is_finite(term.upper - term.lower)) {
      const double middle = 0.5 * (term.lower + term.upper);
      value = middle + wrap_angle(value - middle);
    }
    const T excess = max(T(0.0), value - term.upper) + min(T(0.0), value - term.lower);
    if (gradient) {
      gradient[i] += term.weight * excess * sign;
      hessian[i * (n_ + m_ + 1)] += select(excess != T(0.0), T(term.weight), T(0.0));
    }
    return 0.5 * term.weight * excess * excess;
  }

  // The Hessian is Gauss-Newton's: the part left out is concave.
  T ball(const Obstacle& term, const T* x, T* gradient, T* hessian) {
    const int count = static_cast<int>(term.states.size());
    T* outward = scratch_[0] + n_ + m_;
    T squared = 0.0;
    for (int i = 0; i < count; ++i) {
      const T offset = x[term.states[i]] - term.center[i];
      squared += offset * offset;
    }
    const T distance = sqrt(squared);
    const T depth = max(T(0.0), term.radius - distance);
    if (gradient && any(depth > T(0.0))) {
      is_concave_ = true;
      for (int i = 0; i < count; ++i) {
        // At the very centre every direction leads out: take the first axis.
        outward[i] = select(distance > T(0.0), (x[term.states[i]] - term.center[i]) / distance,
                            T(i == 0 ? 1.0 : 0.0));
      }
      const T weight = select(depth > T(0.0), T(term.weight), T(0.0));
      for (int i = 0; i < count; ++i) {
        gradient[term.states[i]] -= weight * depth * outward[i];
        for (int j = 0; j < count; ++j) {
          hessian[term.states[i] * (n_ + m_) + term.states[j]] +=
              weight * (outward[i] * outward[j]);
        }
      }
    }
    return 0.5 * term.weight * depth * depth;
  }

  const Cost& cost_;
  const ModelShape& shape_;
  int n_;
  int m_;
  int last_stage_;
  bool has_general_terms_;
  Series<int> is_angle_;
  Series<int> sign_of_;  ///< for each part of a quaternion, its scalar part; for other states, -1
  Series<T> scratch_;
  std::vector<TapedCost<T>> taped_[2];  ///< of the stages, and of the end
  bool is_concave_ = false;
};

}  // namespace d3roc::D3ROC_ISA
