// A reference that leads past the obstacle which a plan has run into. Against a flat side, no
// gradient shows the way round.
#pragma once

#include <vector>

#include "control/optimizer.hpp"
#include "kernels/passes/function_rows.hpp"

namespace d3roc::detail {

class Sidestep {
 public:
  explicit Sidestep(const Problem& problem);

  /// The task's reference, moved to the left (side 1) or the right (-1) until it clears that
  /// obstacle. Null if the plan touches none. Valid until the next call.
  const double* reference(const Task& task, const Plan& plan, double side);

 private:
  using Obstacle = baseline::FunctionRows<double>;

  struct Touch {
    const Obstacle* obstacle = nullptr;
    int stage = 0;
  };

  Touch last_touch(const Plan& plan, const double* parameters);

  const Problem& problem_;
  std::vector<Obstacle>
      obstacles_;  ///< the functions that have a passing line, and point obstacles
  std::vector<double> goal_;
  std::vector<double> reference_;
};

}  // namespace d3roc::detail
