// The passes over the horizon that constraints need. Like Passes, they are compiled for each size.
#pragma once

#include "kernels/passes/passes.hpp"

namespace d3roc::D3ROC_ISA {

/// The constraints along one trajectory: a value h for each stage and row.
struct RowValues {
  RowValues(const Workspace<double>& w, int rows)
      : values(w.horizon + 1, rows),
        jacobians(w.horizon + 1, rows * (w.n + w.m)),
        deviations(w.horizon + 1, rows),
        margins(w.horizon + 1, rows),
        gains(Series<double>::unset(w.horizon + 1, w.m * (w.n + w.k))) {}

  Series<double> values;
  Series<double> jacobians;
  Series<double> deviations;  ///< of h under the trajectory's own policy
  Series<double> margins;     ///< by which the objective wants h below zero
  /// (m, n + k): the feedback that the deviations count on. It is kept only on request.
  Series<double> gains;
};

/// Steps are vectors y, in which the backward pass's model is a plain distance: see StepMetric.
class ConstraintPasses {
 public:
  ConstraintPasses() = default;
  ConstraintPasses(const ConstraintPasses&) = delete;
  ConstraintPasses& operator=(const ConstraintPasses&) = delete;
  virtual ~ConstraintPasses() = default;

  /// From the workspace's step. Returns the step without constraints.
  virtual const double* take_metric() = 0;
  /// Writes the row over y of a function of stage t's z. Returns how many entries that has.
  virtual int condense(int t, const double* gradient, double* row) const = 0;
  /// The same for a function of every stage before t, with a gradient for each.
  virtual int condense_path(int t, const Series<double>& gradients, double* row) const = 0;
  /// The change of z at each stage under the linearised dynamics.
  virtual const Series<double>& follow(const double* y) = 0;
  /// Whether that stays within the actuators' limits.
  virtual bool keeps_limits() const = 0;
  virtual const Series<double>& follow_within_limits(const double* y) = 0;
  /// For the step that was followed last. Returns the fall that the model promises for it.
  virtual double write_feed_forward(Series<double>& feed_forward) const = 0;
  /// Writes the deviations of the rows that have a quantile, from their Jacobians.
  virtual void find_deviations(Iterate<double>& path, const Series<double>& quantiles, int rows,
                               RowValues& along, bool keeps_gains) = 0;
};

std::unique_ptr<ConstraintPasses> make_constraint_passes(Workspace<double>& workspace);

}  // namespace d3roc::D3ROC_ISA
