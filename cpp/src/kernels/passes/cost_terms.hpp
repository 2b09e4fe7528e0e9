// The value, gradient and convex Hessian of the cost at each stage, over z as Layout has it.
#pragma once

#include <utility>
#include <vector>

#include "boundary/request.hpp"
#include "kernels/passes/iterate.hpp"
#include "kernels/passes/quadratic_terms.hpp"
#include "kernels/passes/squared_cost.hpp"
#include "kernels/passes/taped_cost.hpp"

namespace d3roc::D3ROC_ISA {

/// The control that the cost prefers at stage `t`.
inline double control_reference(const Problem& problem, const double* u_reference, std::size_t t,
                                std::size_t control) {
  if (u_reference) return u_reference[t * problem.controls() + control];
  return problem.u_ref()[control];
}

template <class T>
class CostTerms {
 public:
  /// For paths of up to `horizon` steps.
  CostTerms(const Problem& problem, const detail::Layout& layout, int horizon)
      : changes_(problem.change_costs()),
        shape_(problem.model().shape()),
        n_(layout.n),
        m_(layout.m),
        has_tapes_(!problem.tape_costs().empty()),
        has_general_terms_(has_tapes_ || !problem.cost_terms().empty()),
        scratch_(1, n_ + m_),
        values_(1, horizon + 1) {
    int parameter = layout.model_parameters;
    for (const TapeCost& term : problem.tape_costs()) {
      if (!term.stage.empty()) taped_[0].emplace_back(shape_, layout, term, false, parameter);
      if (!term.terminal.empty()) taped_[1].emplace_back(shape_, layout, term, true, parameter);
      parameter += term.parameters.size();
    }
    for (const Term& term : problem.cost_terms()) {
      squares_.emplace_back(term, layout, horizon, parameter);
      parameter += term.parameters().size();
    }
    for (const QuadraticCost& term : problem.quadratic_costs())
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
    parameters_ = task.conditions->parameters.data();
  }

  /// The value at each stage, whose point is `point_at(t)`. Also writes the quadratic terms'
  /// gradient, which comes for free.
  template <class PointAt>
  const T* values(const Series<T>& z, int horizon, PointAt point_at, Series<T>& gradient) {
    T* const values = values_[0];
    clear(gradient.flat(horizon + 1));
    for (int t = 0; t <= horizon; ++t) values[t] = 0.0;
    for (QuadraticTerm<T>& term : quadratics_) term.add_along(z, horizon, gradient, values);
    for (const ChangeCost& term : changes_) {
      for (int t = 0; t < horizon; ++t) values[t] += add_change(term, z[t] + n_, gradient[t] + n_);
    }
    for (int t = 0; t <= horizon; ++t) values[t] *= 0.5;
    if (terminal_) values[horizon] += add_terminal(z[horizon], gradient[horizon]);
    for (int t = 0; t <= horizon && has_tapes_; ++t) values[t] += value_of_tapes(point_at(t));
    if (!squares_.empty()) add_squares(z, horizon, values);
    return values;
  }

  /// Writes the Hessian, and adds to `gradient` what `values` left out, but for the functions.
  __attribute__((noinline)) void expand(const CostPoint<T>& point, T* gradient, T* hessian) {
    const int size = n_ + m_;
    for (int i = 0; i < size * size; ++i) hessian[i] = 0.0;
    for (const QuadraticTerm<T>& term : quadratics_) term.add_hessian(point, hessian);
    for (std::size_t j = 0; j < changes_.size() && !point.terminal; ++j) {
      for (int row = 0; row < 2 * m_; ++row) {
        for (int column = 0; column < 2 * m_; ++column) {
          const double weight = changes_[j].weights[row % m_ * m_ + column % m_];
          hessian[(n_ - m_ + row) * size + n_ - m_ + column] +=
              (row < m_) == (column < m_) ? weight : -weight;
        }
      }
    }
    for (int i = 0; point.terminal && terminal_ && i < n_ * n_; ++i)
      hessian[i / n_ * size + i % n_] += terminal_->weights[i];
    for (TapedCost<T>& term : taped_[point.terminal ? 1 : 0])
      is_concave_ = term.expand(point, gradient, hessian) || is_concave_;
  }

  /// After that, adds the functions' parts along the whole path.
  __attribute__((noinline)) void expand_functions(Iterate<T>& path, int horizon) {
    Hessians<T>& hessian = path.model.hessian;
    const auto hessian_at = [&](int t) {
      return t == horizon ? hessian.terminal[0] : hessian.stages[t];
    };
    for (SquaredCost<T>& term : squares_)
      is_concave_ =
          term.expand(path.z, horizon, parameters_, path.gradient, hessian_at) || is_concave_;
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

  __attribute__((noinline)) T value_of_tapes(const CostPoint<T>& point) {
    T total = 0.0;
    for (TapedCost<T>& term : taped_[point.terminal ? 1 : 0]) total += term.value(point);
    return total;
  }

  __attribute__((noinline)) void add_squares(const Series<T>& z, int horizon, T* values) {
    for (SquaredCost<T>& term : squares_) term.add_values(z, horizon, parameters_, values);
  }

  const std::vector<ChangeCost>& changes_;
  const ModelShape& shape_;
  int n_;
  int m_;
  bool has_tapes_;
  bool has_general_terms_;
  const double* parameters_ = nullptr;
  std::vector<SquaredCost<T>> squares_;
  std::vector<QuadraticTerm<T>> quadratics_;
  const detail::TerminalCost* terminal_ = nullptr;
  Series<T> scratch_;
  Series<T> values_;
  std::vector<TapedCost<T>> taped_[2];  ///< of the stages, and of the end
  bool is_concave_ = false;
};

}  // namespace d3roc::D3ROC_ISA
