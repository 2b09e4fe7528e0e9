// Predicts from the last iteration whether more work fits before a deadline.
#pragma once

#include "d3roc/solver.hpp"
#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

class IterationTimer {
 public:
  explicit IterationTimer(Clock::time_point deadline)
      : deadline_(deadline), mark_(is_unlimited() ? Clock::time_point() : Clock::now()) {}

  /// Call it once in each iteration.
  bool can_iterate() {
    if (is_unlimited()) return true;
    const Clock::time_point now = Clock::now();
    iteration_ = now - mark_;
    mark_ = now;
    return now + iteration_ <= deadline_;
  }

  /// Another trial of the line search and the backward pass after it make a whole iteration.
  bool can_retry() const { return is_unlimited() || Clock::now() + iteration_ <= deadline_; }

 private:
  bool is_unlimited() const { return deadline_ == Clock::time_point::max(); }

  Clock::time_point deadline_;
  Clock::time_point mark_;
  Clock::duration iteration_{};
};

}  // namespace d3roc::D3ROC_ISA
