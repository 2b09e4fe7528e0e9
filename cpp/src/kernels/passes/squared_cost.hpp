// A function as a cost: weight / 2 times the square of each row, or of its positive part.
#pragma once

#include "kernels/passes/function_rows.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
class SquaredCost {
 public:
  SquaredCost(const Term& term, const detail::Layout& layout, int horizon, int first_parameter)
      : function_(term, layout, horizon, first_parameter),
        weight_(term.weight()),
        is_one_sided_(term.role() == Term::Role::kPenalty),
        size_(layout.n + layout.m) {}

  void add_values(const Series<T>& z, int horizon, const double* parameters, T* values) {
    const int count = function_.put_path(z, horizon);
    function_.evaluate(count, parameters);
    values += function_.first_stage(horizon);
    for (int row = 0; row < function_.rows(); ++row) {
      for (int entry = 0; entry < count; ++entry) {
        const T excess = excess_at(entry, row);
        values[entry] += 0.5 * weight_ * excess * excess;
      }
    }
  }

  /// The Hessian is Gauss-Newton's: for an obstacle, the part left out is mostly concave. Returns
  /// whether the path may lie on a saddle.
  template <class HessianAt>
  bool expand(const Series<T>& z, int horizon, const double* parameters, Series<T>& gradient,
              HessianAt hessian_at) {
    int count = function_.put_path(z, horizon);
    if (is_one_sided_) count = keep_active(z, count, parameters);
    if (count > 0) function_.linearize(count, parameters);
    bool is_concave = false;
    for (int entry = 0; entry < count; ++entry) {
      const int t = function_.stage(entry);
      for (int row = 0; row < function_.rows(); ++row) {
        const T excess = excess_at(entry, row);
        const MaskOf<T> counts = is_one_sided_ ? excess > T(0.0) : !no_lanes<T>();
        if (!any(counts)) continue;
        // Where a row does not count, its slope need not even be finite.
        const auto slope = [&](int j) {
          return select(counts, function_.slope(entry, row, j), T(0.0));
        };
        add_row(excess, slope, gradient[t], hessian_at(t));
        for (int i = 0; i < kWidth<T> && !is_concave; ++i)
          is_concave = lane(counts, i) && function_.is_head_on(z, t, i, parameters, slope);
      }
    }
    return is_concave;
  }

 private:
  D3ROC_INLINE T excess_at(int entry, int row) const {
    return is_one_sided_ ? max(T(0.0), function_.value(entry, row)) : function_.value(entry, row);
  }

  // Leaves only the stages at which some row is positive, since most are far from any limit.
  int keep_active(const Series<T>& z, int count, const double* parameters) {
    function_.evaluate(count, parameters);
    int kept = 0;
    for (int entry = 0; entry < count; ++entry) {
      MaskOf<T> is_active = no_lanes<T>();
      for (int row = 0; row < function_.rows(); ++row)
        is_active = is_active || function_.value(entry, row) > T(0.0);
      if (!any(is_active)) continue;
      const int t = function_.stage(entry);
      function_.put(kept++, t, z[t]);
    }
    return kept;
  }

  template <class Slope>
  void add_row(const T& excess, Slope slope, T* gradient, T* hessian) const {
    for (int i = 0; i < function_.width(); ++i) {
      gradient[function_.slot(i)] += weight_ * excess * slope(i);
      for (int j = 0; j < function_.width(); ++j)
        hessian[function_.slot(i) * size_ + function_.slot(j)] += weight_ * (slope(i) * slope(j));
    }
  }

  FunctionRows<T> function_;
  double weight_;
  bool is_one_sided_;
  int size_;
};

}  // namespace d3roc::D3ROC_ISA
