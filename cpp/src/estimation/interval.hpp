// The time between two steps of a loop that runs late or early.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "boundary/layout.hpp"

namespace d3roc::detail {

/// It falls into pieces: whole steps, and then the rest. The commands that were sent stay on their
/// own clock, so a delay is a time and no count of calls.
class Interval {
 public:
  Interval(const Loop& loop, const Layout& layout);

  /// `sent` are the commands that the last plan assumed, and `latest` (m) is the one sent after
  /// them.
  void begin(double elapsed, const std::vector<double>& sent, const double* latest);
  double length() const { return length_; }
  int pieces() const { return static_cast<int>(std::ceil(length_)); }
  /// Of a step.
  double share(int piece) const { return std::min(length_ - piece, 1.0); }
  /// (m): the commands that act in it. Valid until the next call.
  const double* acting(int piece);
  /// Those that the next plan has to assume.
  void write_sent(std::vector<double>& sent) const;

 private:
  const Layout& layout_;
  bool needs_latest_;  ///< for a rate limit or a ChangeCost
  double length_ = 1;
  std::vector<double> commands_;
  std::vector<double> acting_;
};

}  // namespace d3roc::detail
