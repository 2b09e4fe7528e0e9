// One constraint's predictions, kept until the time that they speak of has come.
//
// An error is that of the state, along the constraint's gradient. So it is the robot's own: it does
// not count an obstacle that has been moved, nor the curvature of one that is far away.
#pragma once

#include <optional>
#include <vector>

#include "boundary/constraint_prediction.hpp"
#include "d3roc/model.hpp"

namespace d3roc::detail {

struct PendingPrediction {
  double age = 0;  ///< in steps
  ConstraintPrediction said;
  double margin = 0;  ///< in standard deviations
  // Of h over time, around its stage.
  double rate = 0;
  double curvature = 0;
  std::vector<double> slope = {};  ///< (n)
  std::vector<double> x = {};      ///< (n)
};

/// A prediction whose time has come.
struct DuePrediction {
  ConstraintPrediction said;
  double margin;
  double error;  ///< of h
};

class PendingPredictions {
 public:
  PendingPredictions() = default;
  /// For predictions of up to `stages` ahead.
  PendingPredictions(int stages, int states);

  void clear() { count = 0; }
  /// `path` is the plan's, of `horizon` steps.
  void add(const ConstraintPrediction& said, double margin, const double* slope, const double* path,
           int horizon);
  /// Lets `elapsed` steps pass, which have led to the state x.
  std::optional<DuePrediction> advance(double elapsed, const ModelShape& shape, const double* x);
  void take_over_from(const PendingPredictions& other);

  /// The oldest first.
  PendingPrediction& at(int i) { return ring_[place(i)]; }
  int capacity() const { return static_cast<int>(ring_.size()); }
  int count = 0;

 private:
  int place(int i) const { return first_ + i < capacity() ? first_ + i : first_ + i - capacity(); }

  std::vector<PendingPrediction> ring_;
  int first_ = 0;
  std::vector<double> gap_;
};

}  // namespace d3roc::detail
