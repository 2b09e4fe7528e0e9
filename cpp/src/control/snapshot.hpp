// What a copy of a controller or an estimator needs besides its problem, its settings and its last
// plan.
#pragma once

#include "control/planner.hpp"
#include "d3roc/estimator.hpp"

namespace d3roc::detail {

struct Snapshot {
  static Snapshot of(const Controller& controller) {
    return {controller.estimator_->state(), controller.planner_->memory(),
            controller.planner_->chances().memory(), controller.planner_->final_belief(),
            controller.planner_->points().given()};
  }

  static const Planner& planner_of(const Controller& controller) { return *controller.planner_; }

  static Snapshot of(const Estimator& estimator) { return {estimator.estimator_->state(), {}, {}}; }

  /// For a system of the same sizes.
  static void take_over(Estimator& target, const Estimator& source) {
    target.estimator_->take_over_from(*source.estimator_);
  }

  void restore(Estimator& target) const { target.estimator_->restore(estimator); }

  void restore(Controller& controller) const {
    controller.estimator_->restore(estimator);
    controller.planner_->recall(planner);
    controller.planner_->chances().memory() = chances;
    controller.planner_->final_belief() = final_belief;
    controller.planner_->points().restore(points);
  }

  EstimatorState estimator;
  PlannerMemory planner;
  ChanceMemory chances;
  FinalBelief final_belief = {};
  std::optional<std::vector<double>> points = {};
};

}  // namespace d3roc::detail
