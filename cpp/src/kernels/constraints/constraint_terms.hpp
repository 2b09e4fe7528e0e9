// The constraints' values and derivatives along a path, as rows h <= 0 over z.
#pragma once

#include <vector>

#include "boundary/engine.hpp"
#include "kernels/passes/function_rows.hpp"
#include "kernels/simd/convexify.hpp"

namespace d3roc::D3ROC_ISA {

class ConstraintTerms {
 public:
  /// For paths of up to `horizon` steps.
  ConstraintTerms(const Problem& problem, const detail::Layout& layout, int horizon)
      : size_(layout.n + layout.m) {
    int parameter = layout.parameters;
    for (const Term& term : problem.constraint_terms()) parameter -= term.parameters().size();
    int most_rows = 0;
    int widest = 0;
    for (const Term& term : problem.constraint_terms()) {
      const Constraint& own =
          constraints_.emplace_back(Constraint{{term, layout, horizon, parameter},
                                               rows_,
                                               detail::rows_of(term),
                                               term.function().has_curvature()});
      rows_ += own.rows;
      parameter += term.parameters().size();
      if (!own.has_curvature) continue;
      may_curve_ = true;
      most_rows = own.rows > most_rows ? own.rows : most_rows;
      widest = own.function.width() > widest ? own.function.width() : widest;
    }
    hessians_ = Series<double>::unset(1, 3 * widest * widest);
    multipliers_ = Series<double>(1, most_rows);
    owners_ = Series<int>(1, rows_);
    for (int i = 0, row = 0; row < rows_; ++i) {
      for (int own = 0; own < constraints_[i].rows; ++own) owners_[0][row++] = i;
    }
  }

  /// For the path that is to be evaluated. `parameters` has a row for each stage, and is borrowed.
  void assume(int horizon, const double* parameters) {
    horizon_ = horizon;
    parameters_ = parameters;
  }

  int rows() const { return rows_; }
  int constraints() const { return static_cast<int>(constraints_.size()); }
  /// A constraint's rows lie from the first of these to just before the second.
  int first_row(int constraint) const { return constraints_[constraint].first_row; }
  int end_row(int constraint) const {
    return first_row(constraint) + constraints_[constraint].rows;
  }
  /// The constraint's position in the problem's list.
  int owner(int row) const { return owners_[0][row]; }
  bool applies(int row, int t) const { return applies(constraints_[owner(row)].function, t); }
  bool is_terminal(int row) const { return constraints_[owner(row)].function.is_terminal(); }
  /// Whether `add_curvature` can have anything to add.
  bool may_curve() const { return may_curve_; }

  /// Rows that do not apply are minus infinity. `jacobians`, which may be null, has (rows, n + m)
  /// at each stage, and its entries that are always zero are left as they are.
  void evaluate(const Series<double>& z, Series<double>& values, Series<double>* jacobians) {
    for (Constraint& own : constraints_) {
      FunctionRows<double>& function = own.function;
      const int first = function.first_stage(horizon_);
      const int count = function.put_path(z, horizon_);
      jacobians ? function.linearize(count, parameters_) : function.evaluate(count, parameters_);
      for (int i = 0; i < own.rows; ++i) {
        // Rows past the function's own are those of an equality's other side.
        const double side = i < function.rows() ? 1 : -1;
        const int source = i < function.rows() ? i : i - function.rows();
        const int row = own.first_row + i;
        for (int t = 0; t < first; ++t) values[t][row] = -kInfinity;
        values[horizon_][row] = -kInfinity;
        for (int t = 0; t < count; ++t) values[first + t][row] = side * function.value(t, source);
        for (int j = 0; jacobians && j < function.width(); ++j) {
          const int place = row * size_ + function.slot(j);
          for (int t = 0; t < count; ++t)
            (*jacobians)[first + t][place] = side * function.slope(t, source, j);
        }
      }
    }
  }

  /// Adds the convex part of the Hessian of multipliers' h. Returns whether there was another part.
  bool add_curvature(const double* z, int t, const double* multipliers, double* hessian) {
    bool is_concave = false;
    for (Constraint& own : constraints_) {
      if (!own.has_curvature || own.rows == 0) continue;
      FunctionRows<double>& function = own.function;
      const int rows = function.rows();
      const int width = function.width();
      const double* const given = multipliers + own.first_row;
      double* const net = multipliers_[0];
      for (int i = 0; i < rows; ++i) net[i] = given[i] - (own.rows > rows ? given[rows + i] : 0);
      if (row_times(net, net, rows) == 0) continue;
      function.put(0, t, z);
      function.write_curvature(parameters_, net, hessians_[0]);
      is_concave = convexify(hessians_[0], width, hessians_[0] + width * width) || is_concave;
      for (int i = 0; i < width * width; ++i)
        hessian[function.slot(i / width) * size_ + function.slot(i % width)] += hessians_[0][i];
    }
    return is_concave;
  }

  /// `jacobians` are those along z.
  bool is_head_on(int row, int t, const Series<double>& z, const Series<double>& jacobians) {
    FunctionRows<double>& function = constraints_[owner(row)].function;
    return function.is_head_on(z, t, 0, parameters_,
                               [&](int j) { return jacobians[t][row * size_ + function.slot(j)]; });
  }

 private:
  struct Constraint {
    FunctionRows<double> function;
    int first_row;
    int rows;
    bool has_curvature;
  };

  bool applies(const FunctionRows<double>& function, int t) const {
    return t >= function.first_stage(horizon_) && t < function.end_stage(horizon_);
  }

  int size_;  ///< of z
  std::vector<Constraint> constraints_;
  int horizon_ = 0;
  const double* parameters_ = nullptr;
  int rows_ = 0;
  bool may_curve_ = false;
  Series<int> owners_;
  Series<double> hessians_;     ///< of one function, with room to make that convex
  Series<double> multipliers_;  ///< of one function
};

}  // namespace d3roc::D3ROC_ISA
