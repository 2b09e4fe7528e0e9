// The value, gradient and convex Hessian of the cost at one stage, over z as Layout has it.
#pragma once

#include <utility>
#include <vector>

#include "kernels/model/regions.hpp"
#include "kernels/passes/taped_cost.hpp"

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
  CostTerms(const Problem& problem, const detail::Layout& layout)
      : cost_(problem.cost()),
        shape_(problem.model().shape()),
        states_(layout.states),
        n_(layout.n),
        m_(layout.m),
        last_stage_(problem.horizon() - 1),
        has_general_terms_(!cost_.limits.empty() || !cost_.obstacles.empty() ||
                           !cost_.tapes.empty()),
        is_angle_(1, states_),
        signs_(1, states_),
        scratch_(1, 2 * padded(n_ + m_)) {
    for (int i = 0; i < states_; ++i) signs_[0][i] = 1.0;
    for (const int angle : shape_.angles) is_angle_[0][angle] = 1;
    int parameter = layout.cost_parameters;
    for (const TapeCost& term : cost_.tapes) {
      if (!term.stage.empty()) taped_[0].emplace_back(shape_, layout, term, false, parameter);
      if (!term.terminal.empty()) taped_[1].emplace_back(shape_, layout, term, true, parameter);
      parameter += term.parameters.size();
    }
    for (const QuadraticCost& term : cost_.quadratics) {
      is_diagonal_ = is_diagonal_ && is_diagonal(term.q, states_) &&
                     is_diagonal(term.qf, states_) && is_diagonal(term.r, m_);
    }
    for (const ChangeCost& term : cost_.changes)
      is_diagonal_ = is_diagonal_ && is_diagonal(term.weights, m_);
  }

  /// Whether an expansion may have been taken on a saddle, in any lane, since the last call.
  bool take_concavity() { return std::exchange(is_concave_, false); }

  bool hessian_depends_on_trajectory() const { return has_general_terms_; }

  bool hessian_depends_on_stage() const {
    bool varies = has_general_terms_;
    for (const QuadraticCost& term : cost_.quadratics) {
      varies =
          varies || static_cast<int>(term.q.size() + term.r.size()) > states_ * states_ + m_ * m_;
    }
    return varies;
  }

  /// The value. Also writes the quadratic terms' gradient, which comes for free.
  template <class S>
  D3ROC_INLINE T value(const S& sizes, const CostPoint<T>& point, T* gradient) {
    constexpr bool kIsDynamic = !S::kIsFixed;
    const int n = sizes.n();
    const int m = sizes.m();
    const int states = kIsDynamic ? states_ : n;
    Arena<T> arena(scratch_[0]);
    auto error = arena.template take<S::kZ>(sizes.z());
    auto slope = arena.template take<S::kZ>(sizes.z());
    clear(slope);
    T twice = 0.0;
    const auto add_block = [&](const double* weights, int first, int size,
                               auto error_of) D3ROC_INLINED {
      const auto add = [&](int i, const T& own, const T& weighted) D3ROC_INLINED {
        slope[first + i] += weighted;
        twice += weighted * own;
      };
      if (is_diagonal_) {
        for (int i = 0; i < size; ++i) {
          const T own = error_of(i);
          add(i, own, weights[i * (size + 1)] * own);
        }
        return;
      }
      for (int i = 0; i < size; ++i) error[i] = error_of(i);
      for (int i = 0; i < size; ++i)
        add(i, error[i], row_times(weights + i * size, &error[0], size));
    };
    const T* u = point.z + n;
    for (std::size_t j = 0; kIsDynamic && j < cost_.changes.size() && !point.terminal; ++j) {
      add_block(cost_.changes[j].weights.data(), n, m, [&](int i) { return u[i] - u[i - m]; });
      for (int i = 0; i < m; ++i) slope[n - m + i] = -slope[n + i];
    }
    for (const QuadraticCost& term : cost_.quadratics) {
      const double* goal = point.reference ? point.reference : term.goal.data();
      T* const signs = signs_[0];
      for (std::size_t j = 0; kIsDynamic && j < shape_.quaternions.size(); ++j) {
        const T sign = hemisphere(shape_.quaternions[j], point.z, goal);
        for (const int i : shape_.quaternions[j]) signs[i] = sign;
      }
      add_block(state_weights(term, point), 0, states, [&](int i) D3ROC_INLINED {
        const T own = kIsDynamic ? point.z[i] - signs[i] * goal[i] : point.z[i] - goal[i];
        return is_angle_[0][i] != 0 ? wrap_angle(own) : own;
      });
      if (point.terminal) continue;
      const double* u_ref = point.u_reference ? point.u_reference : term.u_ref.data();
      add_block(at_stage(term.r, m_, point.stage), n, m, [&](int i) { return u[i] - u_ref[i]; });
    }
    for (int i = 0; i < n + m; ++i) gradient[i] = slope[i];
    return has_general_terms_ ? 0.5 * twice + general_terms(point, nullptr, nullptr) : 0.5 * twice;
  }

  /// Writes the whole Hessian, and adds to `gradient` what `value` left out.
  __attribute__((noinline)) void expand(const CostPoint<T>& point, T* gradient, T* hessian) {
    const int size = n_ + m_;
    for (int i = 0; i < size * size; ++i) hessian[i] = 0.0;
    const auto add_block = [&](const double* weights, int top, int left, int count, double sign) {
      for (int i = top; i < top + count; ++i) {
        for (int j = left; j < left + count; ++j) hessian[i * size + j] += sign * *weights++;
      }
    };
    for (const QuadraticCost& term : cost_.quadratics) {
      add_block(state_weights(term, point), 0, 0, states_, 1);
      if (!point.terminal) add_block(at_stage(term.r, m_, point.stage), n_, n_, m_, 1);
    }
    for (std::size_t j = 0; j < cost_.changes.size() && !point.terminal; ++j) {
      for (const int top : {n_ - m_, n_}) {
        for (const int left : {n_ - m_, n_}) {
          add_block(cost_.changes[j].weights.data(), top, left, m_, top == left ? 1 : -1);
        }
      }
    }
    if (has_general_terms_) general_terms(point, gradient, hessian);
  }

 private:
  static bool is_diagonal(const std::vector<double>& matrices, std::size_t size) {
    for (std::size_t i = 0; i < matrices.size(); ++i) {
      if (matrices[i] != 0 && i % size != i / size % size) return false;
    }
    return true;
  }

  D3ROC_INLINE const double* at_stage(const std::vector<double>& weights, int size,
                                      int stage) const {
    if (static_cast<int>(weights.size()) == size * size) return weights.data();
    return weights.data() + (stage < last_stage_ ? stage : last_stage_) * size * size;
  }

  D3ROC_INLINE const double* state_weights(const QuadraticCost& term,
                                           const CostPoint<T>& point) const {
    return point.terminal ? term.qf.data() : at_stage(term.q, states_, point.stage);
  }

  /// Their value if `gradient` is null; else adds their derivatives.
  __attribute__((noinline)) T general_terms(const CostPoint<T>& point, T* gradient, T* hessian) {
    T total = 0.0;
    for (const StateLimit& term : cost_.limits) total += limit(term, point.z, gradient, hessian);
    for (const Obstacle& term : cost_.obstacles) total += ball(term, point, gradient, hessian);
    for (TapedCost<T>& term : taped_[point.terminal ? 1 : 0]) {
      if (!gradient) total += term.value(point);
      if (gradient && term.expand(point, gradient, hessian)) is_concave_ = true;
    }
    return total;
  }

  T limit(const StateLimit& term, const T* x, T* gradient, T* hessian) const {
    const int i = term.state;
    T slope = 1.0;
    const T value = limited_value(shape_, term, x, slope);
    const T excess = max(T(0.0), value - term.upper) + min(T(0.0), value - term.lower);
    if (gradient) {
      gradient[i] += term.weight * excess * slope;
      hessian[i * (n_ + m_ + 1)] += select(excess != T(0.0), T(term.weight), T(0.0));
    }
    return 0.5 * term.weight * excess * excess;
  }

  // The Hessian is Gauss-Newton's: the part left out is concave.
  T ball(const Obstacle& term, const CostPoint<T>& point, T* gradient, T* hessian) {
    const Ball<T> shape(term, point.stage, point.z);
    const T depth = max(T(0.0), shape.depth());
    if (gradient && any(depth > T(0.0))) {
      is_concave_ = is_concave_ || any(depth > T(0.0) && shape.is_head_on_from(point.start));
      T* outward = scratch_[0];
      for (int i = 0; i < shape.size(); ++i) outward[i] = shape.outward(i);
      const T weight = select(depth > T(0.0), T(term.weight), T(0.0));
      for (int i = 0; i < shape.size(); ++i) {
        gradient[term.states[i]] -= weight * depth * outward[i];
        for (int j = 0; j < shape.size(); ++j) {
          hessian[term.states[i] * (n_ + m_) + term.states[j]] +=
              weight * (outward[i] * outward[j]);
        }
      }
    }
    return 0.5 * term.weight * depth * depth;
  }

  const Cost& cost_;
  const ModelShape& shape_;
  int states_;  ///< of the model
  int n_;
  int m_;
  int last_stage_;
  bool has_general_terms_;
  bool is_diagonal_ = true;  ///< all the quadratic terms' weights
  Series<int> is_angle_;
  Series<T> signs_;  ///< of the goal's entries, which a quaternion's hemisphere may turn
  Series<T> scratch_;
  std::vector<TapedCost<T>> taped_[2];  ///< of the stages, and of the end
  bool is_concave_ = false;
};

}  // namespace d3roc::D3ROC_ISA
