// The constraints' values and derivatives at one stage, as rows h <= 0 over z.
#pragma once

#include <vector>

#include "boundary/layout.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/model/regions.hpp"
#include "kernels/simd/convexify.hpp"

namespace d3roc::D3ROC_ISA {

class ConstraintTerms {
 public:
  ConstraintTerms(const Problem& problem, const detail::Layout& layout)
      : shape_(problem.model().shape()),
        layout_(layout),
        constraints_(problem.constraints()),
        point_(1, layout.states + layout.m) {
    int registers = 0;
    int widest = 0;
    for (const Constraint& constraint : constraints_) {
      rows_ += rows_of(constraint);
      const auto* term = std::get_if<TapeConstraint>(&constraint.term);
      if (!term) continue;
      registers +=
          term->value.registers() + term->jacobian.registers() + term->curvature.registers();
      widest = term->rows > widest ? term->rows : widest;
      may_curve_ = may_curve_ || !term->curvature.is_constant();
    }
    const int size = layout.states + layout.m;
    registers_ = Series<double>::unset(1, registers);
    results_ = Series<double>::unset(1, widest > 0 ? (widest + 3 * size) * size : 0);
    owners_ = Series<int>(2, rows_);
    for (int row = 0, index = 0; row < rows_; ++index) {
      const auto* term = std::get_if<TapeConstraint>(&constraints_[index].term);
      bool reads_control = false;
      for (int j = 0; term && j < layout.m; ++j)
        reads_control = reads_control || term->value.reads(1, j);
      const Span span = term && term->only_at_end ? kEnd : reads_control ? kPath : kEverywhere;
      for (int i = 0; i < rows_of(constraints_[index]); ++i, ++row) {
        owners_[0][row] = index;
        owners_[1][row] = span;
      }
    }
  }

  /// For the path that is to be evaluated. `parameters` has a row for each stage, and is borrowed.
  void assume(int horizon, const double* parameters) {
    horizon_ = horizon;
    parameters_ = parameters;
  }

  int rows() const { return rows_; }
  /// The constraint's position in the problem's list.
  int owner(int row) const { return owners_[0][row]; }
  bool applies(int row, int t) const { return owners_[1][row] != (t == horizon_ ? kPath : kEnd); }
  bool is_terminal(int row) const { return owners_[1][row] == kEnd; }
  /// Whether `add_curvature` can have anything to add.
  bool may_curve() const { return may_curve_; }

  /// Rows that do not apply are minus infinity. `jacobian`, which may be null, is (rows, n + m),
  /// and its entries that are always zero are left as they are.
  void evaluate(const double* z, int t, double* values, double* jacobian) {
    const int size = layout_.n + layout_.m;
    each(t, [&](const Constraint& constraint, int row, const double* parameters) {
      double* const gradient = jacobian ? jacobian + row * size : nullptr;
      if (const auto* limit = std::get_if<StateLimit>(&constraint.term)) {
        return write_limit(*limit, z, values + row, gradient);
      }
      if (const auto* obstacle = std::get_if<Obstacle>(&constraint.term)) {
        const Ball<double> ball(*obstacle, t, z);
        values[row] = ball.depth();
        for (int i = 0; gradient && i < ball.size(); ++i)
          gradient[obstacle->states[i]] = -ball.outward(i);
        return;
      }
      const auto& term = *std::get_if<TapeConstraint>(&constraint.term);
      for (int i = 0; i < term.rows; ++i) values[row + i] = -kInfinity;
      if (!applies(row, t)) return;
      run(term.value, model_point(z), parameters, nullptr, values + row);
      if (!gradient) return;
      const int own = layout_.states + layout_.m;
      differentiate(term.jacobian, z, parameters, nullptr, term.rows * own);
      for (int i = 0; i < term.rows * own; ++i) {
        gradient[i / own * size + layout_.acting_slot(i % own)] = results_[0][i];
      }
    });
  }

  /// Adds the convex part of the Hessian of multipliers' h. Returns whether there was another part.
  bool add_curvature(const double* z, int t, const double* multipliers, double* hessian) {
    const int own = layout_.states + layout_.m;
    bool is_concave = false;
    each(t, [&](const Constraint& constraint, int row, const double* parameters) {
      const auto* term = std::get_if<TapeConstraint>(&constraint.term);
      if (!term || row_times(multipliers + row, multipliers + row, term->rows) == 0) return;
      differentiate(term->curvature, z, parameters, multipliers + row, own * own);
      is_concave = convexify(results_[0], own, results_[0] + own * own) || is_concave;
      for (int i = 0; i < own * own; ++i) {
        hessian[layout_.acting_slot(i / own) * (layout_.n + layout_.m) +
                layout_.acting_slot(i % own)] += results_[0][i];
      }
    });
    return is_concave;
  }

  bool is_head_on(int row, int t, const double* z, const double* start) const {
    const auto* obstacle = std::get_if<Obstacle>(&constraints_[owner(row)].term);
    return obstacle && Ball<double>(*obstacle, t, z).is_head_on_from(start);
  }

 private:
  enum Span : std::uint8_t { kEverywhere, kPath, kEnd };

  static int rows_of(const Constraint& constraint) {
    if (const auto* limit = std::get_if<StateLimit>(&constraint.term)) {
      return (is_finite(limit->lower) ? 1 : 0) + (is_finite(limit->upper) ? 1 : 0);
    }
    const auto* term = std::get_if<TapeConstraint>(&constraint.term);
    return term ? term->rows : 1;
  }

  /// body(constraint, its first row, its parameters)
  template <class Body>
  D3ROC_INLINE void each(int t, Body body) {
    int row = 0;
    const double* parameters = parameters_ + t * layout_.parameters + layout_.constraint_parameters;
    for (const Constraint& constraint : constraints_) {
      body(constraint, row, parameters);
      row += rows_of(constraint);
      if (const auto* term = std::get_if<TapeConstraint>(&constraint.term))
        parameters += term->parameters.size();
    }
  }

  void write_limit(const StateLimit& limit, const double* z, double* values,
                   double* gradient) const {
    double slope = 1;
    const double value = limited_value(shape_, limit, z, slope);
    for (const double side : {-1.0, 1.0}) {
      const double bound = side < 0 ? limit.lower : limit.upper;
      if (!is_finite(bound)) continue;
      *values++ = side * (value - bound);
      if (!gradient) continue;
      gradient[limit.state] = side * slope;
      gradient += layout_.n + layout_.m;
    }
  }

  const double* model_point(const double* z) {
    for (int i = 0; i < layout_.states + layout_.m; ++i) point_[0][i] = z[layout_.acting_slot(i)];
    return point_[0];
  }

  void run(const Tape& tape, const double* point, const double* parameters,
           const double* multipliers, double* result) {
    // Only the curvature should read multipliers, but a tape from a file may do anything.
    const double* inputs[] = {point, point + layout_.states, parameters,
                              multipliers ? multipliers : results_[0]};
    run_tape(tape, inputs, &result, registers_[0]);
  }

  // Into `results_`. On a kink, such as that of a norm at rest, it is taken just beside it.
  void differentiate(const Tape& tape, const double* z, const double* parameters,
                     const double* multipliers, int count) {
    run(tape, model_point(z), parameters, multipliers, results_[0]);
    if (is_finite(row_times(results_[0], results_[0], count))) return;
    run(tape, point_beside(point_[0], layout_.states + layout_.m, point_[0]), parameters,
        multipliers, results_[0]);
  }

  const ModelShape& shape_;
  const detail::Layout& layout_;
  const std::vector<Constraint>& constraints_;
  Series<double> point_;
  int horizon_ = 0;
  const double* parameters_ = nullptr;
  int rows_ = 0;
  bool may_curve_ = false;
  Series<int> owners_;  ///< each row's constraint, and its Span
  Series<double> registers_;
  Series<double> results_;
};

}  // namespace d3roc::D3ROC_ISA
