// The constraints' values and derivatives at one stage, as rows h <= 0 over z.
#pragma once

#include <vector>

#include "boundary/layout.hpp"
#include "boundary/requirements.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/model/polygon.hpp"
#include "kernels/model/regions.hpp"
#include "kernels/simd/convexify.hpp"

namespace d3roc::D3ROC_ISA {

class ConstraintTerms {
 public:
  ConstraintTerms(const Problem& problem, const detail::Layout& layout)
      : shape_(problem.model().shape()),
        layout_(layout),
        count_(static_cast<int>(problem.requirements().size())),
        terms_(1, count_),
        point_(1, layout.states + layout.m) {
    int registers = 0;
    int widest = 0;
    int parameter = layout.constraint_parameters;
    for (int i = 0; i < count_; ++i) {
      const Requirement& requirement = problem.requirements()[i];
      const TapeConstraint* tape = detail::tape_of(requirement);
      terms_[0][i] = {&requirement, tape,         rows_, detail::rows_of(requirement),
                      parameter,    span_of(tape)};
      rows_ += terms_[0][i].rows;
      parameter += detail::parameters_of(requirement);
      if (!tape) continue;
      registers +=
          tape->value.registers() + tape->jacobian.registers() + tape->curvature.registers();
      widest = tape->rows > widest ? tape->rows : widest;
      may_curve_ = may_curve_ || !tape->curvature.is_constant();
    }
    const int size = layout.states + layout.m;
    registers_ = Series<double>::unset(1, registers);
    results_ = Series<double>::unset(1, widest > 0 ? (widest + 3 * size) * size : 0);
    multipliers_ = Series<double>(1, widest);
    owners_ = Series<int>(1, rows_);
    for (int i = 0, row = 0; i < count_; ++i) {
      for (int own = 0; own < terms_[0][i].rows; ++own) owners_[0][row++] = i;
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
  bool applies(int row, int t) const { return applies(terms_[0][owner(row)], t); }
  bool is_terminal(int row) const { return terms_[0][owner(row)].span == kEnd; }
  /// Whether `add_curvature` can have anything to add.
  bool may_curve() const { return may_curve_; }

  /// Rows that do not apply are minus infinity. `jacobian`, which may be null, is (rows, n + m),
  /// and its entries that are always zero are left as they are.
  void evaluate(const double* z, int t, double* values, double* jacobian) {
    for (int i = 0; i < count_; ++i) {
      const Term& term = terms_[0][i];
      const auto* kind = &term.requirement->term;
      const Rows rows{values + term.row, jacobian ? jacobian + term.row * width() : nullptr};
      if (const auto* limit = std::get_if<StateLimit>(kind)) {
        write_limit(*limit, is_finite(limit->lower), term.rows, z, rows);
      } else if (const auto* obstacle = std::get_if<Obstacle>(kind)) {
        write_ball(*obstacle, z, t, rows);
      } else {
        write_general(term, z, t, rows);
      }
    }
  }

  /// Adds the convex part of the Hessian of multipliers' h. Returns whether there was another part.
  bool add_curvature(const double* z, int t, const double* multipliers, double* hessian) {
    const int own = layout_.states + layout_.m;
    bool is_concave = false;
    for (int index = 0; index < count_; ++index) {
      const Term& term = terms_[0][index];
      if (!term.tape) continue;
      const int rows = term.tape->rows;
      double* const net = multipliers_[0];
      for (int i = 0; i < rows; ++i)
        net[i] =
            multipliers[term.row + i] - (term.rows > rows ? multipliers[term.row + rows + i] : 0);
      if (row_times(net, net, rows) == 0) continue;
      differentiate(term.tape->curvature, z, parameters_at(term, t), own * own);
      is_concave = convexify(results_[0], own, results_[0] + own * own) || is_concave;
      for (int i = 0; i < own * own; ++i) {
        hessian[layout_.acting_slot(i / own) * width() + layout_.acting_slot(i % own)] +=
            results_[0][i];
      }
    }
    return is_concave;
  }

  bool is_head_on(int row, int t, const double* z, const double* start) const {
    const Term& term = terms_[0][owner(row)];
    if (const auto* obstacle = std::get_if<Obstacle>(&term.requirement->term))
      return Ball<double>(*obstacle, t, z).is_head_on_from(start);
    bool is_so = false;
    if (const auto* polygon = std::get_if<Polygon>(&term.requirement->term)) {
      int own = term.row;
      each_contact(*polygon, t, z, [&](const Contact<double>& contact) {
        if (own++ == row) is_so = contact.is_head_on(*polygon, start, z);
      });
    }
    return is_so;
  }

 private:
  enum Span : std::uint8_t { kEverywhere, kPath, kEnd };

  struct Term {
    const Requirement* requirement = nullptr;
    const TapeConstraint* tape = nullptr;
    int row = 0;  ///< its first
    int rows = 0;
    int parameter = 0;  ///< its first
    Span span = kEverywhere;
  };

  /// Of one term. The gradients may be null.
  struct Rows {
    double* values;
    double* gradients;
  };

  int width() const { return layout_.n + layout_.m; }
  bool applies(const Term& term, int t) const {
    return term.span != (t == horizon_ ? kPath : kEnd);
  }
  const double* parameters_at(const Term& term, int t) const {
    return parameters_ + t * layout_.parameters + term.parameter;
  }

  Span span_of(const TapeConstraint* tape) const {
    if (tape && tape->only_at_end) return kEnd;
    for (int j = 0; tape && j < layout_.m; ++j) {
      if (tape->value.reads(1, j)) return kPath;
    }
    return kEverywhere;
  }

  D3ROC_INLINE void write_limit(const StateLimit& limit, bool has_lower, int count, const double* z,
                                Rows rows) const {
    double slope = 1;
    const double value = limited_value(shape_, limit, z, slope);
    for (int i = 0; i < count; ++i) {
      const double side = i == 0 && has_lower ? -1 : 1;
      rows.values[i] = side * (value - (side < 0 ? limit.lower : limit.upper));
      if (rows.gradients) rows.gradients[i * width() + limit.state] = side * slope;
    }
  }

  D3ROC_INLINE static void write_ball(const Obstacle& obstacle, const double* z, int t, Rows rows) {
    const Ball<double> ball(obstacle, t, z);
    rows.values[0] = ball.depth();
    for (int i = 0; rows.gradients && i < ball.size(); ++i)
      rows.gradients[obstacle.states[i]] = -ball.outward(i);
  }

  __attribute__((noinline)) void write_general(const Term& term, const double* z, int t,
                                               Rows rows) {
    const double* parameters = parameters_at(term, t);
    if (const auto* limit = std::get_if<StageLimit>(&term.requirement->term)) {
      return write_limit(limit_at(*limit, t, parameters), detail::has_bound(limit->lower),
                         term.rows, z, rows);
    }
    if (const auto* polygon = std::get_if<Polygon>(&term.requirement->term)) {
      return each_contact(*polygon, t, z, [&](const Contact<double>& contact) {
        *rows.values++ = contact.depth;
        if (!rows.gradients) return;
        for (std::size_t i = 0; i < polygon->states.size(); ++i)
          rows.gradients[polygon->states[i]] = contact.slopes[i];
        rows.gradients += width();
      });
    }
    for (int i = 0; i < term.rows; ++i) rows.values[i] = -kInfinity;
    if (applies(term, t)) write_tape(*term.tape, term.rows, z, parameters, rows);
  }

  // Rows past the tape's own are those of an equality's other side.
  void write_tape(const TapeConstraint& tape, int count, const double* z, const double* parameters,
                  Rows rows) {
    run(tape.value, model_point(z), parameters, rows.values);
    for (int i = tape.rows; i < count; ++i) rows.values[i] = -rows.values[i - tape.rows];
    if (!rows.gradients) return;
    const int own = layout_.states + layout_.m;
    differentiate(tape.jacobian, z, parameters, tape.rows * own);
    for (int i = 0; i < count; ++i) {
      const double side = i < tape.rows ? 1 : -1;
      const double* slopes = results_[0] + i % tape.rows * own;
      for (int j = 0; j < own; ++j)
        rows.gradients[i * width() + layout_.acting_slot(j)] = side * slopes[j];
    }
  }

  const double* model_point(const double* z) {
    for (int i = 0; i < layout_.states + layout_.m; ++i) point_[0][i] = z[layout_.acting_slot(i)];
    return point_[0];
  }

  void run(const Tape& tape, const double* point, const double* parameters, double* result) {
    const double* inputs[] = {point, point + layout_.states, parameters, multipliers_[0]};
    run_tape(tape, inputs, &result, registers_[0]);
  }

  // Into `results_`. On a kink, such as that of a norm at rest, it is taken just beside it.
  void differentiate(const Tape& tape, const double* z, const double* parameters, int count) {
    run(tape, model_point(z), parameters, results_[0]);
    if (is_finite(row_times(results_[0], results_[0], count))) return;
    run(tape, point_beside(point_[0], layout_.states + layout_.m, point_[0]), parameters,
        results_[0]);
  }

  const ModelShape& shape_;
  const detail::Layout& layout_;
  int count_;
  Series<Term> terms_;
  Series<double> point_;
  int horizon_ = 0;
  const double* parameters_ = nullptr;
  int rows_ = 0;
  bool may_curve_ = false;
  Series<int> owners_;
  Series<double> registers_;
  Series<double> results_;
  Series<double> multipliers_;  ///< of one tape
};

}  // namespace d3roc::D3ROC_ISA
