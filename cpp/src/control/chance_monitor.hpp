// Compares what the plans predicted of the chance constraints with what happened. From that come
// the online margins, the bound on the breaches, and the alarm for a fixed margin that is too
// narrow.
//
// A miss is a prediction error beyond its margin, whether or not the robot is near the constraint.
// A breach is one too, if a wider margin would have prevented it.
#pragma once

#include <vector>

#include "control/online_margin.hpp"
#include "control/optimizer.hpp"
#include "control/pending_predictions.hpp"
#include "estimation/estimator.hpp"

namespace d3roc::detail {

struct WatchedConstraint {
  int index = 0;  ///< among the problem's constraints
  OnlineMargin margin;
  PendingPredictions pending;
  /// For the fixed margin: the log-likelihood ratio of its misses coming too often, since that was
  /// last zero.
  double evidence = 0;
};

/// What the monitor carries from step to step.
struct ChanceMemory {
  std::vector<WatchedConstraint> watched;
  /// Breaches that no online margin accounts for, and the bounds of those that have been replaced.
  double other_breaches = 0;
  bool has_stepped = false;
  /// The mean square of the last few innovations, pooled, at the size that `adapt` has learned.
  double recent_variance = 1;
  int narrow = -1;  ///< the first constraint whose fixed margin has proved too narrow
  std::vector<FaultKind> faults = {};  ///< of each sensor, at the last step
};

class ChanceMonitor {
 public:
  ChanceMonitor(const Problem& problem, const Layout& layout, bool is_online);

  /// The margins for a step, as Observation has them. `given` are the caller's, and come first.
  /// This leaves no trace until `commit`.
  const double* margins_for(const Estimate& estimate, const double* given);
  /// With the step's plan, if that is ok.
  void commit(const Solution& plan);

  double breach_bound() const;
  void reset();
  /// For when the state is no longer where the plans have led it.
  void drop_predictions();
  /// A constraint keeps what it has learned if the other has one of its probability in its place.
  void take_over_from(const ChanceMonitor& other);
  ChanceMemory& memory() { return memory_; }
  const ChanceMemory& memory() const { return memory_; }

 private:
  bool sensors_are_in_doubt(const Plan& plan);
  void judge(WatchedConstraint& own, const Solution& plan);
  void weigh_evidence(WatchedConstraint& own, double miss, int stage);

  const Problem& problem_;
  bool is_online_;
  ChanceMemory memory_;
  // The step in progress.
  double recent_variance_ = 1;
  std::vector<double> margins_;
  std::vector<char> is_given_;
};

}  // namespace d3roc::detail
