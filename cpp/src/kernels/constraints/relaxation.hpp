// How much of a breach a plan for an estimate may leave to later stages.
//
// Each correction of the estimate can put it a little over a limit, or head it there, at stages
// that the controls barely reach. To meet those exactly takes violent commands. So a breach may
// remain within a funnel, which closes as the controls' reach grows. That reach is measured in the
// cost's own metric, so the pace is the loop's own, as the weights set it.
#pragma once

#include "kernels/constraints/active_set.hpp"
#include "kernels/constraints/constraint_passes.hpp"

namespace d3roc::D3ROC_ISA {

class ConstraintRelaxation {
 public:
  ConstraintRelaxation(const Workspace<double>& w, int rows)
      : w_(w),
        rows_(rows),
        slack_(w.horizon + 1, rows),
        reach_(1, w.horizon + 1),
        row_(Series<double>::unset(1, w.horizon * w.m)) {}

  /// It is set once in a step, or each solve would ask for more than the last.
  void begin(unsigned step) {
    is_set_ = is_set_ && step == step_;
    step_ = step;
  }
  bool is_due() const { return w_.noise.is_uncertain() && !is_set_; }
  bool is_set() const { return is_set_; }
  double slack(int t, int row) const { return is_set_ ? slack_[t][row] : 0; }

  /// From the step's first trajectory, in its metric.
  void set(const RowValues& along, const ConstraintPasses& passes) {
    is_set_ = true;
    for (int i = 0; i < (w_.problem.horizon() + 1) * rows_; ++i) slack_[0][i] = 0;
    for (int row = 0; row < rows_; ++row) {
      const auto excess = [&](int t) { return along.values[t][row] + along.margins[t][row]; };
      double worst = 0;
      for (int t = 1; t <= w_.horizon; ++t) worst = max(excess(t), worst);
      if (!(worst > 0)) continue;
      const double farthest = measure_reach(row, along, passes);
      const double given = max(along.values[0][row], 0.0);
      for (int t = 0; t <= w_.horizon && farthest > 0; ++t) {
        // More than this is not caused by a correction, but by an obstacle or by the task.
        const double most = given + along.margins[t][row] + kDeviations * along.deviations[t][row];
        const double funnel = most * (1 - kClosingRate * reach_[0][t] / farthest);
        if (excess(t) > 0 && funnel > 0) slack_[t][row] = min(excess(t), funnel);
      }
    }
  }

  /// With -1, from the true values to those that the solver sees; with 1, back.
  void add_to(Series<double>& values, double sign) const {
    for (int i = 0; is_set_ && i < (w_.horizon + 1) * rows_; ++i)
      values[0][i] += sign * slack_[0][i];
  }

 private:
  // A stage with a third of the greatest reach is bound in full. With a quarter, a car at the limit
  // of its tyres began to swerve.
  static constexpr double kClosingRate = 3;
  static constexpr double kDeviations = 4;

  // How far a step of unit length moves the row at each stage. Returns the greatest.
  double measure_reach(int row, const RowValues& along, const ConstraintPasses& passes) {
    double farthest = 0;
    for (int t = 0; t <= w_.horizon; ++t) {
      reach_[0][t] = 0;
      if (!is_finite(along.values[t][row])) continue;
      const int length = passes.condense(t, along.jacobians[t] + row * (w_.n + w_.m), row_[0]);
      reach_[0][t] = sqrt(ActiveSet::prefix_dot(row_[0], row_[0], length));
      farthest = max(reach_[0][t], farthest);
    }
    return farthest;
  }

  const Workspace<double>& w_;
  int rows_;
  Series<double> slack_;
  Series<double> reach_;
  Series<double> row_;
  unsigned step_ = 0;
  bool is_set_ = false;
};

}  // namespace d3roc::D3ROC_ISA
