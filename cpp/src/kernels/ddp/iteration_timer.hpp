// Predicts from the last iteration whether more work fits before a deadline.
#pragma once

#include "d3roc/solver.hpp"
#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

class IterationTimer {
 public:
  /// At the start of a solve.
  void start(Clock::time_point deadline) {
    deadline_ = deadline;
    if (deadline != kNever) mark_ = Clock::now();
  }

  /// Call it once in each iteration, which it times. Returns whether another one fits.
  bool lap() {
    if (deadline_ == kNever) return true;
    const Clock::time_point now = Clock::now();
    iteration_ = now - mark_;
    mark_ = now;
    return now + iteration_ <= deadline_;
  }

  bool has_expired() const { return deadline_ != kNever && Clock::now() > deadline_; }
  bool fits(Clock::time_point deadline) const {
    return deadline == kNever || Clock::now() + iteration_ <= deadline;
  }

 private:
  static constexpr Clock::time_point kNever = Clock::time_point::max();

  Clock::time_point deadline_ = kNever;
  Clock::time_point mark_;
  Clock::duration iteration_{};
};

}  // namespace d3roc::D3ROC_ISA
