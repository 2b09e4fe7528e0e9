// What a finished solve says of each constraint: how it stands now, and what the plan predicts.
#pragma once

#include "kernels/constraints/penalty.hpp"
#include "kernels/constraints/relaxation.hpp"

namespace d3roc::D3ROC_ISA {

/// It borrows its parts for one use.
struct ConstraintPredictor {
  /// The part about now. It needs no more than the values and the Jacobians.
  detail::ConstraintPrediction observe(int constraint, bool is_solved) const {
    detail::ConstraintPrediction own;
    double greatest = -kInfinity;
    for (int row = terms.first_row(constraint); row < terms.end_row(constraint); ++row) {
      if (!terms.applies(row, 0)) continue;
      const double* slope = along.jacobians[0] + row * (w.n + w.m);
      const double allowed = Penalty::kAllowed * sqrt(row_times(slope, slope, w.n + w.m));
      const double excess = (is_solved ? value(0, row) : along.values[0][row]) - allowed;
      const double deviation = is_solved && w.noise.is_uncertain() ? along.deviations[0][row] : 0;
      const double clearance = excess / max(deviation, 1e-100);
      if (!(clearance > greatest)) continue;
      greatest = clearance;
      own.excess = excess;
      own.excess_deviation = deviation;
    }
    return own;
  }

  /// Adds the part about later, and writes the gradient of h by x at that stage.
  void predict(int constraint, detail::ConstraintPrediction& own, double* slope) const {
    const int row = tightest_row(constraint);
    if (row < 0 || penalty.quantiles()[0][row] == 0) return;
    const int last = terms.applies(row, w.horizon) ? w.horizon : w.horizon - 1;
    const int stage = first_reached(row, last);
    if (stage == 0) return;
    own.stage = stage;
    own.deviation = along.deviations[stage][row];
    own.tolerance = penalty.scale(row).allowed;
    for (int t = stage; t <= last; ++t)
      own.widest_margin = max(along.margins[t][row], own.widest_margin);
    const auto meets = [&](int t) {
      return value(t, row) + kNearly * along.margins[t][row] <= own.tolerance;
    };
    own.meets_margin = meets(stage);
    own.meets_last_margin = meets(last);
    for (int i = 0; i < w.layout.states; ++i)
      slope[i] = along.jacobians[stage][row * (w.n + w.m) + i];
  }

  const Workspace<double>& w;
  const ConstraintTerms& terms;
  const RowValues& along;
  const ConstraintRelaxation& relaxation;
  Penalty& penalty;
  const ConstraintPasses& passes;

 private:
  static constexpr double kNearly = 0.99;

  double value(int t, int row) const { return along.values[t][row] + relaxation.slack(t, row); }

  // In standard deviations, at the stages that can be the first to be reached.
  int tightest_row(int constraint) const {
    const int first = terms.first_row(constraint);
    if (!terms.applies(first, 0)) return -1;
    int tightest = first;
    double greatest = -kInfinity;
    for (int row = first; row < terms.end_row(constraint) && first + 1 < terms.end_row(constraint);
         ++row) {
      for (int t = 1; t <= w.n && t <= w.horizon; ++t) {
        const double deviation = along.deviations[t][row];
        if (!(deviation > 0 && value(t, row) > greatest * deviation)) continue;
        greatest = value(t, row) / deviation;
        tightest = row;
      }
    }
    return tightest;
  }

  // No later command changes h there, so its error is the noise's and the model's alone.
  int first_reached(int row, int last) const {
    constexpr double kLeastShare = 1e-6;  // of the deviation at the end
    int t = 0;
    while (t <= last && t <= w.n && !penalty.is_movable(t, row, along, passes)) ++t;
    if (t == 0) return 0;
    for (; t <= last && t <= w.n; ++t) {
      if (along.deviations[t][row] > kLeastShare * along.deviations[last][row]) return t;
    }
    return 0;
  }
};

}  // namespace d3roc::D3ROC_ISA
