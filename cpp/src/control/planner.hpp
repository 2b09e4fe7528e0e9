// From an estimate to a plan.
//
// - begin: start from the last plan, one step on; without one, from a first guess.
// - search: find the theta of the least risk + d / theta, by `refine` or in the caller's own way.
// - finish: if the warm start may have trapped the plan, try other starts. If there is no plan at
//   all, follow the last.
#pragma once

#include <vector>

#include "control/chance_monitor.hpp"
#include "control/first_guess.hpp"
#include "control/live_points.hpp"
#include "control/path/follower.hpp"
#include "control/theta_search.hpp"
#include "d3roc/controller.hpp"
#include "estimation/estimator.hpp"

namespace d3roc::detail {

inline bool adapts(const ControllerSettings& settings) {
  return settings.adapt || has_online_margin(settings);
}

/// How long the plans have been obstructed at about one cost.
struct Stagnation {
  Obstruction obstruction = Obstruction::kNone;
  double cost = 0;
  int steps = 0;
};

/// What a planner carries from step to step, besides its last plan and the user's guess.
struct PlannerMemory {
  Stagnation stagnation;
  bool is_searching = false;  ///< for a better start
  KnownSpread known;
  Place place = {};
};

class Planner {
 public:
  Planner(const Problem& problem, const ControllerSettings& settings);

  /// Drops any step in progress, and starts the clock of the next.
  void start_clock();
  /// The estimate is borrowed until `finish`.
  double begin(const Estimate& estimate, const Observation& inputs);
  bool evaluate(const double* thetas, int count, double* objectives) {
    return search_.evaluate(thetas, count, objectives);
  }
  void refine();
  const Plan& finish();

  bool is_in_step() const { return is_in_step_; }
  void reset(const double* u_init, const double* x_init);
  const Plan& last_plan() const { return previous_; }
  double closed_loop_radius() const;
  void restore(const Plan& plan);
  const PlannerMemory& memory() const { return memory_; }
  void recall(const PlannerMemory& memory);
  /// `estimate` is that of its last plan, as this problem has it.
  void take_over_from(const Planner& other, const Estimate& estimate);
  const ControllerSettings& settings() const { return settings_; }
  void set_margin(std::optional<double> margin);
  ChanceMonitor& chances() { return chances_; }
  FinalBelief& final_belief() { return optimizer_.covariance_predictor().final_belief(); }
  LivePoints& points() { return points_; }
  /// The last step's references, if obstacles made them leave its route; else null.
  const std::vector<double>* diverted_reference() const;
  const std::vector<double>& u_reference() const { return u_reference_; }
  History& history() { return optimizer_.history(); }

 private:
  double start_cold();
  bool polish();
  double start_warm();
  Stagnation look_for_trap(const Solution& plan);
  void try_other_starts(Solution& plan);
  void follow_previous_plan();

  ControllerSettings settings_;
  LivePoints points_;
  Optimizer optimizer_;
  PathFollower follower_;
  ChanceMonitor chances_;
  FirstGuess first_guess_;
  ThetaSearch search_;
  ThetaSearch alternative_;  ///< from another start
  Solution previous_;
  PlannerMemory memory_;
  // The user's first guess; either may be empty.
  std::vector<double> u_init_;
  std::vector<double> x_init_;

  // The step in progress.
  bool is_in_step_ = false;
  double theta_ = 0;  ///< where the search starts; zero if there is nothing to search
  Request request_;
  const Faults* faults_ = nullptr;
  Place place_;
  bool has_reference_ = false;
  bool has_shifted_outlook_ = false;
  std::vector<double> reference_;
  std::vector<double> u_reference_;
  Plan shifted_;
};

}  // namespace d3roc::detail
