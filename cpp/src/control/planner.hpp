// What a controller does in one step.
//
//   begin    Observe what the noise did. Start from the last plan, one step on; without one, from a
//   first guess. search   Find the theta of the least risk + d / theta, by `refine` or by the
//   caller's own way. finish   If the plan is in doubt, get a second opinion and keep the sounder
//   one. If there is no
//            plan at all, follow the last.
//
// The second opinion is a search with the covariance frozen, started from plain iLQG's plan. It
// cannot be trapped by the warm start, and cannot prefer quiet ground to the task.
#pragma once

#include <vector>

#include "control/first_guess.hpp"
#include "control/observer.hpp"
#include "control/theta_search.hpp"
#include "d3roc/controller.hpp"

namespace d3roc::detail {

class Planner {
 public:
  Planner(const Problem& problem, const ControllerSettings& settings);

  double begin(const StepInputs& inputs);
  bool evaluate(const double* thetas, int count, double* objectives) {
    return search_.evaluate(thetas, count, objectives);
  }
  void refine();
  const Plan& finish();

  bool is_in_step() const { return is_in_step_; }
  void reset(const double* u_init, const double* x_init);
  const Plan& last_plan() const { return previous_; }
  void restore(const Plan& plan);
  void take_over_from(const Planner& other);
  const ControllerSettings& settings() const { return settings_; }

 private:
  enum class Doubt : std::uint8_t {
    kNone,
    kShirks,  ///< plain iLQG could do much better from here
    kLost,    ///< there is no plan, or the last one no longer says much about this one
  };

  void accept(const StepInputs& inputs);
  void observe(const StepInputs& inputs);
  double start_cold();
  double start_warm();
  Doubt doubt_about(const Plan& plan);
  bool shirks(const Request& request);
  void get_second_opinion(Doubt doubt);
  void follow_previous_plan();

  ControllerSettings settings_;
  Optimizer optimizer_;
  Observer observer_;
  FirstGuess first_guess_;
  ThetaSearch search_;
  ThetaSearch second_opinion_;
  Plan previous_;
  // The user's first guess; either may be empty.
  std::vector<double> u_init_;
  std::vector<double> x_init_;

  // The step in progress.
  bool is_in_step_ = false;
  bool has_second_opinion_ = false;
  double theta_ = 0;  ///< where the search starts; zero if there is nothing to search
  Request request_;
  std::vector<double> state_;
  std::vector<double> reference_;
  std::vector<double> u_reference_;
  Conditions conditions_;
  Plan shifted_;
};

}  // namespace d3roc::detail
