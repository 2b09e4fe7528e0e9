// A reference that leads past the polygon which a plan has run into. Against a flat side, no
// gradient shows the way round.
#pragma once

#include <vector>

#include "control/optimizer.hpp"

namespace d3roc::detail {

class Sidestep {
 public:
  explicit Sidestep(const Problem& problem);

  /// The task's reference, moved to the left (side 1) or the right (-1) until it clears that
  /// polygon. Null if the plan touches none. Valid until the next call.
  const double* reference(const Task& task, const Plan& plan, double side);

 private:
  struct Touch {
    const Polygon* polygon = nullptr;
    int stage = 0;
  };

  Touch last_touch(const Plan& plan) const;

  const Problem& problem_;
  std::vector<const Polygon*> polygons_;
  std::vector<double> goal_;
  std::vector<double> reference_;
};

}  // namespace d3roc::detail
