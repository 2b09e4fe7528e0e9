// What each late sensor would have read, without noise, now and at each of the last steps. These
// are states of the filter (stochastic cloning), so a late reading is a linear one of them.
#pragma once

#include <vector>

#include "d3roc/system.hpp"

namespace d3roc::detail {

/// It only knows the places. The values are in the filter's mean, or in a column of its errors.
class ReadingHistory {
 public:
  /// They start at this position of the filter's state.
  ReadingHistory(const System& system, int first);

  /// The sensors that have one.
  const std::vector<int>& sensors() const { return late_; }
  /// Its oldest entry's age in steps, or zero.
  int depth(int sensor) const { return depths_[sensor]; }
  /// Where the present value lies. The older ones follow it.
  int present(int sensor) const { return places_[sensor]; }

  /// Makes each value older by this share of a step, by interpolation. The present one stays.
  void shift(double share, double* values, bool is_mean) const;
  /// The mean at an age of up to `depth`. Its slope over the filter's state is added to `slope`.
  double read(int sensor, double age, const double* mean, double* slope) const;
  /// Gives the past the present value.
  void fill(int sensor, double* values) const;
  /// Moves the past along with the present, which gets this value.
  void move_to(int sensor, double value, double* values) const;

 private:
  std::vector<int> late_;
  std::vector<int> depths_;
  std::vector<int> places_;
  std::vector<bool> is_angle_;
};

}  // namespace d3roc::detail
