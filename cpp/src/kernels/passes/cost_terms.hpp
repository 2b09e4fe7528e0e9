// The value, gradient and convex Hessian of the cost at each stage, over z as Layout has it.
#pragma once

#include <utility>
#include <vector>

#include "boundary/request.hpp"
#include "kernels/model/polygon.hpp"
#include "kernels/model/regions.hpp"
#include "kernels/passes/quadratic_terms.hpp"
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
  /// For paths of up to `horizon` steps.
  CostTerms(const Problem& problem, const detail::Layout& layout, int horizon)
      : cost_(problem.cost()),
        regions_(problem.region_costs()),
        shape_(problem.model().shape()),
        n_(layout.n),
        m_(layout.m),
        region_parameters_(layout.region_parameters),
        has_general_terms_(!cost_.limits.empty() || !cost_.obstacles.empty() ||
                           !cost_.tapes.empty() || !regions_.limits.empty() ||
                           !regions_.polygons.empty()),
        scratch_(1, n_ + m_),
        values_(1, horizon + 1) {
    int parameter = layout.cost_parameters;
    for (const TapeCost& term : cost_.tapes) {
      if (!term.stage.empty()) taped_[0].emplace_back(shape_, layout, term, false, parameter);
      if (!term.terminal.empty()) taped_[1].emplace_back(shape_, layout, term, true, parameter);
      parameter += term.parameters.size();
    }
    for (const QuadraticCost& term : cost_.quadratics)
      quadratics_.emplace_back(term, problem, layout, horizon);
  }

  /// Whether an expansion may have been taken on a saddle, in any lane, since the last call.
  bool take_concavity() { return std::exchange(is_concave_, false); }

  bool hessian_depends_on_trajectory() const { return has_general_terms_; }

  bool hessian_depends_on_stage() const {
    bool varies = has_general_terms_;
    for (const QuadraticTerm<T>& term : quadratics_) varies = varies || term.varies();
    return varies;
  }

  void aim(const detail::Task& task) {
    for (QuadraticTerm<T>& term : quadratics_) term.aim(task.reference, task.u_reference);
    terminal_ = task.terminal;
  }

  /// The value at each stage, whose point is `point_at(t)`. Also writes the quadratic terms'
  /// gradient, which comes for free.
  template <class PointAt>
  const T* values(const Series<T>& z, int horizon, PointAt point_at, Series<T>& gradient) {
    T* const values = values_[0];
    clear(gradient.flat(horizon + 1));
    for (int t = 0; t <= horizon; ++t) values[t] = 0.0;
    for (QuadraticTerm<T>& term : quadratics_) term.add_along(z, horizon, gradient, values);
    for (const ChangeCost& term : cost_.changes) {
      for (int t = 0; t < horizon; ++t) values[t] += add_change(term, z[t] + n_, gradient[t] + n_);
    }
    for (int t = 0; t <= horizon; ++t) values[t] *= 0.5;
    if (terminal_) values[horizon] += add_terminal(z[horizon], gradient[horizon]);
    for (int t = 0; t <= horizon && has_general_terms_; ++t)
      values[t] += general_terms(point_at(t), nullptr, nullptr);
    return values;
  }

  /// Writes the whole Hessian, and adds to `gradient` what `values` left out.
  __attribute__((noinline)) void expand(const CostPoint<T>& point, T* gradient, T* hessian) {
    const int size = n_ + m_;
    for (int i = 0; i < size * size; ++i) hessian[i] = 0.0;
    for (const QuadraticTerm<T>& term : quadratics_) term.add_hessian(point, hessian);
    for (std::size_t j = 0; j < cost_.changes.size() && !point.terminal; ++j) {
      for (int row = 0; row < 2 * m_; ++row) {
        for (int column = 0; column < 2 * m_; ++column) {
          const double weight = cost_.changes[j].weights[row % m_ * m_ + column % m_];
          hessian[(n_ - m_ + row) * size + n_ - m_ + column] +=
              (row < m_) == (column < m_) ? weight : -weight;
        }
      }
    }
    for (int i = 0; point.terminal && terminal_ && i < n_ * n_; ++i)
      hessian[i / n_ * size + i % n_] += terminal_->weights[i];
    if (has_general_terms_) general_terms(point, gradient, hessian);
  }

 private:
  /// Returns twice its value. The latest commands lie just before the controls.
  T add_change(const ChangeCost& term, const T* u, T* by_control) const {
    T twice = 0.0;
    for (int i = 0; i < m_; ++i) {
      T weighted = 0.0;
      for (int j = 0; j < m_; ++j) weighted += term.weights[i * m_ + j] * (u[j] - u[j - m_]);
      by_control[i] += weighted;
      by_control[i - m_] -= weighted;
      twice += weighted * (u[i] - u[i - m_]);
    }
    return twice;
  }

  /// Returns its value.
  __attribute__((noinline)) T add_terminal(const T* z, T* gradient) {
    T* const error = scratch_[0];
    for (int i = 0; i < n_; ++i) error[i] = z[i] - terminal_->center[i];
    for (const int i : shape_.angles) error[i] = wrap_angle(error[i]);
    T value = 0.0;
    for (int i = 0; i < n_; ++i) {
      T weighted = 0.0;
      for (int j = 0; j < n_; ++j) weighted += terminal_->weights[i * n_ + j] * error[j];
      gradient[i] += weighted + terminal_->slope[i];
      value += (0.5 * weighted + terminal_->slope[i]) * error[i];
    }
    return value;
  }

  /// Their value if `gradient` is null; else adds their derivatives.
  __attribute__((noinline)) T general_terms(const CostPoint<T>& point, T* gradient, T* hessian) {
    T total = 0.0;
    for (const StateLimit& term : cost_.limits) total += limit(term, point.z, gradient, hessian);
    for (const Obstacle& term : cost_.obstacles) total += ball(term, point, gradient, hessian);
    const double* parameters = point.parameters + region_parameters_;
    for (const StageLimit& term : regions_.limits)
      total += limit(limit_at(term, point.stage, parameters), point.z, gradient, hessian);
    for (const Polygon& term : regions_.polygons) total += polygon(term, point, gradient, hessian);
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

  T ball(const Obstacle& term, const CostPoint<T>& point, T* gradient, T* hessian) {
    const Ball<T> shape(term, point.stage, point.z);
    const T depth = max(T(0.0), shape.depth());
    if (gradient && any(depth > T(0.0))) {
      is_concave_ = is_concave_ || any(depth > T(0.0) && shape.is_head_on_from(point.start));
      for (int i = 0; i < shape.size(); ++i) scratch_[0][i] = -shape.outward(i);
      expand_depth(term.states, term.weight, depth, scratch_[0], gradient, hessian);
    }
    return 0.5 * term.weight * depth * depth;
  }

  T polygon(const Polygon& term, const CostPoint<T>& point, T* gradient, T* hessian) {
    T total = 0.0;
    each_contact(term, point.stage, point.z, [&](const Contact<T>& contact) {
      const T depth = max(T(0.0), contact.depth);
      total += 0.5 * term.weight * depth * depth;
      if (!gradient || !any(depth > T(0.0))) return;
      is_concave_ =
          is_concave_ || any(depth > T(0.0) && contact.is_head_on(term, point.start, point.z));
      expand_depth(term.states, term.weight, depth, contact.slopes, gradient, hessian);
    });
    return total;
  }

  // The Hessian is Gauss-Newton's: the part left out is mostly concave.
  void expand_depth(const std::vector<int>& states, double weight, const T& depth, const T* slopes,
                    T* gradient, T* hessian) const {
    const T inside = select(depth > T(0.0), T(weight), T(0.0));
    for (std::size_t i = 0; i < states.size(); ++i) {
      gradient[states[i]] += inside * depth * slopes[i];
      for (std::size_t j = 0; j < states.size(); ++j)
        hessian[states[i] * (n_ + m_) + states[j]] += inside * (slopes[i] * slopes[j]);
    }
  }

  const Cost& cost_;
  const RegionCosts& regions_;
  const ModelShape& shape_;
  int n_;
  int m_;
  int region_parameters_;
  bool has_general_terms_;
  std::vector<QuadraticTerm<T>> quadratics_;
  const detail::TerminalCost* terminal_ = nullptr;
  Series<T> scratch_;
  Series<T> values_;
  std::vector<TapedCost<T>> taped_[2];  ///< of the stages, and of the end
  bool is_concave_ = false;
};

}  // namespace d3roc::D3ROC_ISA
