// What a copy of a controller needs besides its problem, its settings and its last plan.
#pragma once

#include "control/planner.hpp"

namespace d3roc::detail {

struct Snapshot {
  static Snapshot of(const Controller& controller) {
    return {controller.estimator_->state(), controller.planner_->memory()};
  }

  void restore(Controller& controller) const {
    controller.estimator_->restore(estimator);
    controller.planner_->recall(planner);
  }

  EstimatorState estimator;
  PlannerMemory planner;
};

}  // namespace d3roc::detail
