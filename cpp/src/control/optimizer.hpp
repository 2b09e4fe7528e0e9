// The engines of one problem: one for a single theta, and one with a theta in each SIMD lane.
#pragma once

#include <memory>
#include <utility>

#include "boundary/engine.hpp"
#include "boundary/history.hpp"
#include "boundary/kernel_table.hpp"
#include "control/targets.hpp"
#include "estimation/covariance_predictor.hpp"

namespace d3roc::detail {

/// A plan, with what the core alone needs to know of it.
struct Solution : Plan, Diagnosis {
  /// One for each constraint, and n slopes of it; empty without a chance constraint.
  std::vector<ConstraintPrediction> predictions = {};
  std::vector<double> slopes = {};
};

/// About what a controller for one theta allocates.
double workspace_bytes(const Problem& problem);

/// A plan of the right size. Solving into it allocates nothing.
Plan make_plan(const Problem& problem);
Solution make_solution(const Problem& problem);

void require_fit(const Problem& problem, const Conditions& conditions);

/// Copies `plan` into `target`, which `make_plan` made for a problem of the same sizes. Where the
/// two problems differ otherwise, what does not carry over stays as it is.
void take_over(const Plan& plan, Plan& target);

/// Notes in the plan what it assumes, but for the outlook.
void describe_task(const Task& task, Plan& plan);

/// The plan as it is this many steps later. The last stage is repeated.
void shift(const Plan& plan, double steps, Plan& target);

/// Makes it no plan, and keeps its arrays.
void clear(Solution& plan);

double objective_of(const Result& result, double kl_bound);

/// Whether its solve is over, and may have ended on a poor plan.
bool is_stuck(const Solution& plan);

/// Whether `a` beats `b`: in meeting the constraints, and else in cost by this share.
bool costs_less(const Solution& a, const Solution& b, double share);
/// The same for risk + d / theta, by a clear fall.
bool is_better(const Solution& a, const Solution& b, double kl_bound);

/// `request`, starting from the policy of `plan`.
Request following(Request request, const Plan& plan);

class Optimizer {
 public:
  /// `kl_bound` is for the default margins of chance constraints.
  Optimizer(const Problem& problem, const SolverSettings& settings, double kl_bound, bool batched,
            bool adapts = false);

  const Problem& problem() const { return problem_; }
  const SolverSettings& settings() const { return settings_; }
  const Layout& layout() const { return layout_; }
  const Conditions& nominal() const { return nominal_; }
  /// `start`, from a state that is known, and with the nominal conditions if it has none.
  Request complete(const Start& start);
  /// As SolverSettings has it.
  void set_margin(std::optional<double> margin);
  /// For the solves that follow, as Observation has them.
  void use_margins(const double* margins);
  /// In place of one of those. It is for the reference noise, and not for the whole KL ball.
  void use_margin(int constraint, const Margin& margin);
  Targets& targets() { return targets_; }
  bool has_filter() const { return layout_.sensors > 0; }
  const PredictedCovariance& outlook() const { return outlook_; }
  /// Renews it.
  void predict_covariance(const Task& task, PlannedPath path) {
    covariance_predictor_.predict(*task.belief, *task.conditions, path, outlook_);
  }
  /// The same a step after `last`. Returns whether that plan's was only shifted.
  bool follow_covariance(const Task& task, const Plan& last, PlannedPath path);
  /// Without a copy, so no solve may follow before it is renewed.
  void hand_over_outlook(Plan& plan) { std::swap(plan.outlook, outlook_); }
  CovariancePredictor& covariance_predictor() { return covariance_predictor_; }
  /// Whether the commands depend on it only through the worst case, and so only weakly.
  bool tolerates_rough_covariance() const { return tolerates_rough_covariance_; }
  SingleEngine& single() {
    last_ = single_.get();
    return *single_;
  }
  Engine& last() const { return *last_; }

  /// Whether another iteration fits. A refusal is remembered, as is a solve that was cut short.
  /// Until a solve has given a plan, there always is time.
  bool has_time(const Request& request);
  bool was_cut_short() const { return was_cut_short_; }
  /// The next solve does one iteration, whatever the clock says.
  void grant_iteration() { has_plan_ = false; }
  void start_afresh();
  History& history() { return history_; }
  const History& history() const { return history_; }

  /// Solves for as many of `thetas` as fit in the lanes, and returns how many that was.
  int solve_some(Request request, const double* thetas, int count, Result* results);
  /// The solution in one lane of the last `solve_some`.
  void write(const Result& result, int lane, double kl_bound, Solution& plan) const;
  /// The margins and the predictions, for the single engine's last trajectory.
  void describe_constraints(Solution& plan) const;
  /// `plan` may be the one that the request follows.
  void solve(const Request& request, double theta, Solution& plan);

  /// A linear model with convex costs and constant noise has one minimum.
  bool is_convex() const { return is_convex_; }
  /// The same without any limit.
  bool is_plain_lqr() const {
    return is_convex_ && !problem_.is_constrained() && !problem_.has_limits() &&
           problem_.cost_terms().empty();
  }
  /// Whether plans are drawn towards lower noise.
  bool seeks_quiet() const { return seeks_quiet_; }
  /// Whether the noise varies only beyond the correction's ranges, and the plan stays within them.
  bool has_constant_noise_along(const Plan& plan) const;

 private:
  const Problem& problem_;
  SolverSettings settings_;
  Layout layout_;
  Conditions nominal_;
  Belief known_;  ///< for `complete`
  Targets targets_;
  CovariancePredictor covariance_predictor_;
  PredictedCovariance outlook_;
  unsigned step_ = 0;
  double kl_bound_;
  std::vector<double> default_margins_;
  std::vector<Margin> margins_;
  double margins_bound_ = 0;  ///< the radius of the KL ball that they hold for
  std::unique_ptr<SingleEngine> single_;
  std::unique_ptr<Engine> lanes_;
  Engine* last_ = nullptr;
  History history_;
  bool is_convex_ = false;
  bool seeks_quiet_ = false;
  bool only_widens_ = false;
  bool tolerates_rough_covariance_ = false;
  bool was_cut_short_ = false;
  bool has_plan_ = false;
};

}  // namespace d3roc::detail
