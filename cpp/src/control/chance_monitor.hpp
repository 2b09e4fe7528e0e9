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
#include "estimation/innovation_size.hpp"

namespace d3roc::detail {

/// The filter's corrections along one constraint. If they keep one sign, its estimate trails the
/// robot, and its error is larger than it says.
struct Corrections {
  void add(double correction);
  /// The error's standard deviation, as a multiple of the filter's own.
  double error_scale() const;

  double smoothed = 0;
  // Running means of its square and of theirs, and how far those have run in.
  double slow_square = 0;
  double square = 0;
  double weight = 0;
};

struct WatchedConstraint {
  int index = 0;  ///< among the problem's constraints
  OnlineMargin margin;
  PendingPredictions pending;
  Corrections corrections = {};
  int stage = 0;  ///< as Margin has it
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
  /// Of the last few innovations, pooled, as a multiple of the size that `adapt` has learned.
  double recent_size = 1;
  int narrow = -1;  ///< the first constraint whose fixed margin has proved too narrow
  std::vector<FaultKind> faults = {};  ///< of each sensor, at the last step
};

class ChanceMonitor {
 public:
  ChanceMonitor(const Problem& problem, const Layout& layout, bool is_online);

  /// Gives the optimizer the online margins, but for those that the step has been `given`, as
  /// Observation has them. This leaves no trace until `commit`.
  void set_margins(const InnovationSize& innovations, const double* given, Optimizer& optimizer);
  /// With the step's plan, if that is ok. `expected` (n) is where the last plan put the robot now,
  /// or null without one.
  void commit(const Solution& plan, const double* expected);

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
  double recent_size_ = 1;
  std::vector<char> is_given_;
  std::vector<double> correction_;
};

}  // namespace d3roc::detail
