// Solves for one theta, which it can also find by itself, and honours constraints.
#pragma once

#include <optional>

#include "kernels/constraints/constrained_step.hpp"
#include "kernels/single_theta/local_model.hpp"
#include "kernels/single_theta/multiple_shooting.hpp"
#include "kernels/single_theta/perturbation.hpp"
#include "kernels/single_theta/theta_finder.hpp"

namespace d3roc::D3ROC_ISA {

class SingleEngine final : public Ddp<double, SingleEngine, detail::SingleEngine> {
  friend Ddp;

 public:
  explicit SingleEngine(const detail::Setup& setup)
      : Ddp(setup), shooting_(w_, *passes_), finder_(w_, *passes_) {
    if (w_.is_constrained) constraints_ = std::make_unique<ConstrainedStep>(w_, setup, *passes_);
  }

  void solve(const Request& request, const double* thetas, int /*count*/, Result* result) override {
    start(request, thetas[0]);
    evaluate_start();
    if (active_ && request.guess.perturbation.size > 0) {
      write_perturbation(request.guess.perturbation, w_);
      passes_->trial(1);
      w_.accept_trial();
      evaluate_start();
    }
    if (active_ && constraints_ && !constraints_->begin(request))
      finish(true, Status::kNumericalError);
    iterate(request);
    if (constraints_ && constraints_->has_found_conflict() && is_ok(0)) fit_margins(request);
    report(result, 1);
    result->known = finder_.known();
    result->best_theta = finder_.is_mild() ? finder_.best_theta() : 0;
    if (result->status == Status::kConverged && lacks_its_theta())
      result->status = timer_.has_expired() ? Status::kDeadline : Status::kStalled;
    if (constraints_ && result->ok) constraints_->report(*result);
  }

  double roll_out(const Request& request) override {
    start(request, 0);
    return w_.nominal->cost;
  }

  detail::StageMatrices linearize() override {
    passes_->expand(*w_.nominal);
    const Series<double>& a = w_.nominal->model.a;
    return {a[0], a[1] - a[0]};
  }

  double shoot(const Request& request) override {
    const double neutral = 0;
    begin(request, &neutral, 1);
    finder_.begin(0);
    w_.noise.freeze(true);
    passes_->place(request);
    // These steps ignore constraints, and would spoil a guess that is a whole plan already.
    w_.gaps.are_open = !w_.is_constrained || shooting_.has_gaps();
    double longest = 1;
    double damping = 0;
    for (int iteration = 0; w_.gaps.are_open; ++iteration) {
      detail::poll_interrupt();
      if (!own_value(*w_.nominal, 0, true).holds) return std::numeric_limits<double>::quiet_NaN();
      if (damping > 0) objective_.backward(local_problem(*w_.nominal, 0.0, damping), true);
      const bool may_go_on = timer_.lap() && iteration < kMaxShootingIterations;
      double length = may_go_on ? shooting_.try_step(longest) : 0;
      if (length == 0 && may_go_on && damping < 100) {
        damping = max(10 * damping, 0.1);
        continue;
      }
      if (length == 0) shooting_.step(length = 1);
      // The guess keeps the gains that it was rolled out with.
      std::swap(w_.nominal->policy, w_.trial->policy);
      w_.accept_trial();
      shooting_.shrink_gaps(length);
      w_.gaps.are_open = length < 1;
      damping = damping > 1e-2 ? 0.1 * damping : 0;
      longest = min(4 * length, 1.0);
      if (!w_.gaps.are_open) finish(true, Status::kMaxIterations);
    }
    return w_.nominal->cost;
  }

  Outcome find_breach() override { return constraints_ ? constraints_->find_breach() : Outcome(); }

  void predict_constraints(detail::ConstraintPrediction* predictions, double* slopes) override {
    constraints_->predict(predictions, slopes);
  }

  void expand(const Request& request, double theta, detail::LocalModel& model) override {
    start(request, theta);
    w_.is_analyzed = true;
    evaluate_start();
    write_local_model(w_, *passes_, objective_.own_problem(*w_.nominal, theta), model);
  }

 private:
  static constexpr int kMaxShootingIterations = 100;
  static constexpr double kLooseTheta = 0.01;
  static constexpr int kMostRenewalsOfMargins = 3;
  /// Of the risk: a step that promises less is given up if the margins' own change outweighs it.
  static constexpr double kMarginResolution = 1e-3;
  static constexpr double kShortStep = 0.25;
  /// In tolerances: how far the objective may fall on the matrices of one backward pass.
  static constexpr double kSmallFall = 500;
  static constexpr double kWeightOfNoise = 100;
  /// Of a step's promise. If the next one's is more, those matrices no longer fit.
  static constexpr double kLeastContraction = 0.5;

  void start(const Request& request, double theta) {
    begin(request, &theta, 1);
    // Noise that varies may reach breakdown in one step, and a rate limit changes the gains.
    is_near_solution_ = request.guess.is_near_solution;
    const bool may_borrow = is_near_solution_ && !w_.problem.has_rate_limits() &&
                            (w_.noise.has_filter() || !w_.noise.varies()) &&
                            (request.search.finds_theta || theta == 0);
    room_to_borrow_ = may_borrow ? kSmallFall * settings_.tolerance : 0;
    finder_.begin(request.search.finds_theta ? request.search.kl_bound : 0, request.search.known,
                  may_borrow);
    // The margins depend on theta.
    theta_tolerance_ =
        constraints_ || settings_.max_iterations == 0 ? ThetaFinder::kTolerance : kLooseTheta;
    if (!request.guess.is_rolled_out) passes_->start(request);
  }

  // The same solve goes on, and may now lower the noise.
  void fit_margins(const Request& request) {
    active_ = true;
    longest_ = 1;
    acceleration_.forget(true);
    if (!constraints_->let_margins_move()) finish(true, Status::kNumericalError);
    iterate(request);
  }

  const IterationTimer* timer() const { return is_obliged_ ? nullptr : &timer_; }

  Value<double> value_of(const LocalProblem<double>& local, bool /*lanes*/) {
    const bool is_lqr =
        local.theta == 0 && local.damping == 0 && w_.is_linear_quadratic() && !w_.has_limits;
    if (is_lqr && local.path == w_.trial) return value_on_same_matrices(local);
    return finder_.minimize(objective_, local, theta_tolerance_, timer_);
  }

  // Those of a plain linear-quadratic problem are the same along any trajectory.
  Value<double> value_on_same_matrices(const LocalProblem<double>& local) {
    local.policy->copy_lanes(true, w_.nominal->policy);
    BackwardResult<double> pass = own_.pass;
    pass.promised = passes_->substitute(local, true).promised;
    return Objective<double>::value_after(pass, local);
  }

  bool lacks_its_theta() const { return own_.theta_gain > ThetaFinder::kTolerance * own_.scale; }

  // Theta need not be exact while the plan still moves more, and it moves with the next step.
  Proposal<double> propose_without_constraints() {
    Proposal<double> step = Ddp::propose();
    if (step.is_small && lacks_its_theta()) {
      objective_.keep_anchor(own_);
      own_ = finder_.minimize(objective_, objective_.own_problem(*w_.nominal, own_.next_theta),
                              ThetaFinder::kTolerance, timer_);
      const bool is_new_anchor = own_.objective <= objective_now_;
      objective_now_ = min(own_.objective, objective_now_);
      objective_.move_on(true, is_new_anchor);
      if (is_new_anchor) step = Ddp::propose();
    }
    promised_ = step.promised;
    theta_tolerance_ = clamp(step.promised / own_.scale, ThetaFinder::kTolerance, kLooseTheta);
    return step;
  }

  Proposal<double> propose() {
    if (!constraints_) return propose_without_constraints();
    newton_.find(own_, true, constraints_.get());
    const Proposal<double> step = constraints_->propose(own_.scale, timer());
    promised_ = step.promised;
    if (constraints_->has_found_conflict()) finish(true, Status::kMaxIterations);
    if (!is_obliged_ && !step.is_small && timer_.has_expired()) finish(true, Status::kDeadline);
    return step;
  }

  // In a search over theta, a solve need not converge once it is clear that it will lose.
  void drop_out(const Request& request, const Proposal<double>& step) {
    constexpr double kFar = 0.1;
    if (request.guess.gives_up_if_far && iterations_ == 0) {
      const double change = constraints_ ? abs(constraints_->cost_fall()) : step.promised;
      finish(change > kFar * own_.scale, Status::kMaxIterations);
    }
    if (request.search.kl_bound == 0 || request.search.finds_theta) return;
    const double penalty = constraints_ ? constraints_->penalty() : 0;
    finish(objective_now_ + penalty + request.search.kl_bound / own_.theta - 2 * step.promised >
               request.search.objective_to_beat,
           Status::kMaxIterations);
  }

  double resolution() const { return constraints_ ? constraints_->resolution() : 0; }

  void describe(Iteration& row) const {
    if (!constraints_) return;
    detail::Result result;
    constraints_->report(result);
    row.objective += result.penalty;
    row.violation = result.violation;
  }

  Verdict<double> try_step(double length, double least_fall, bool /*lanes*/) {
    if (may_keep_matrices(length)) {
      if (const auto verdict = try_on_same_matrices(least_fall)) return *verdict;
    }
    if (!constraints_) return Ddp::try_step(length, least_fall, true);
    Verdict<double> verdict =
        judge_constrained(constraints_->roll_out(length, timer()), least_fall);
    if (!verdict.is_accepted && constraints_->drop_acceleration())
      verdict = judge_constrained(constraints_->roll_out(length, timer()), least_fall);
    if (verdict.is_accepted && constraints_->has_margins()) {
      verdict = follow_margins(verdict, length, least_fall);
      if (!verdict.is_accepted && is_held_by_own_margins(length)) finish(true, Status::kConverged);
    }
    if (verdict.is_accepted) constraints_->accept_trial();
    if (constraints_->has_found_conflict()) finish(true, Status::kMaxIterations);
    // So stiff a penalty says nothing of how much shorter the step should be.
    if (!verdict.is_accepted) verdict.fall = max(verdict.fall, -length * promised_);
    return verdict;
  }

  // Whether to stop after a step that its own margins have defeated. A plan that uses more of a
  // rate limit leaves less of it to the feedback, so its margins jump, and no step foresees that. A
  // controller stays short of that edge: creeping up to it takes long, and costs safety.
  bool is_held_by_own_margins(double length) const {
    if (!constraints_->is_broken() && promised_ <= kMarginResolution * own_.scale) return true;
    return is_near_solution_ && w_.problem.has_rate_limits() && length <= kShortStep &&
           (!constraints_->is_broken() || constraints_->is_infeasible());
  }

  // The noise will move the robot further than a step that gains less than it costs. But such a
  // step would move theta.
  double size_for_borrowing() const {
    const bool is_cost_alone = objective_.is_cost_alone(own_.theta);
    return own_.scale + (is_cost_alone ? kWeightOfNoise * own_.pass.log_det_term : 0);
  }

  bool may_keep_matrices(double length) const {
    return promised_ < room_to_borrow_ * size_for_borrowing() && length == 1 &&
           w_.step.policy == &w_.nominal->policy && own_.next_theta == own_.theta &&
           finder_.is_mild() && (!constraints_ || constraints_->are_idle());
  }

  // A small step hardly changes the backward pass's matrices. So the trial keeps them and the
  // anchor, and a recursion of vectors gives its next step from its own gradient: the chord method.
  std::optional<Verdict<double>> try_on_same_matrices(double least_fall) {
    const double room = std::exchange(room_to_borrow_, 0);  // a failure ends it for this solve
    if (!constraints_) passes_->trial(1);
    if (constraints_ && constraints_->roll_out(1, timer()) != 0) return std::nullopt;
    Iterate<double>& trial = *w_.trial;
    const bool is_cost_alone = objective_.is_cost_alone(own_.theta);
    passes_->expand(trial);
    const double fall = w_.nominal->cost - trial.cost -
                        (is_cost_alone ? 0 : objective_.rise_in_noise_cost(trial, own_));
    if (!(fall >= least_fall)) return std::nullopt;
    LocalProblem<double> local = objective_.own_problem(trial, own_.theta);
    local.policy = &w_.nominal->policy;
    if (!is_cost_alone) local.gradient = &objective_.differentiate(trial, own_, true);
    const Substituted<double> next = passes_->substitute(local, true);
    if (!next.keeps_limits || !(next.promised < kLeastContraction * promised_)) return std::nullopt;

    std::swap(w_.nominal->policy, trial.policy);
    if (constraints_ && !constraints_->accept_if_idle()) {
      std::swap(w_.nominal->policy, trial.policy);
      return std::nullopt;
    }
    room_to_borrow_ = room - fall / size_for_borrowing();
    Verdict<double> verdict{fall, objective_now_ - fall, own_, true, false};
    verdict.own.risk -= fall;
    verdict.own.objective -= fall;
    verdict.own.pass.promised = next.promised;
    verdict.own.is_borrowed = true;
    return verdict;
  }

  Verdict<double> judge_constrained(double penalty_fall, double least_fall) {
    const Verdict<double> verdict = judge(penalty_fall, least_fall, true);
    return !verdict.is_accepted || constraints_->linearize_trial() ? verdict
                                                                   : Verdict<double>{-kInfinity};
  }

  // A trial has margins of its own, which it is corrected for in turn.
  Verdict<double> follow_margins(Verdict<double> verdict, double length, double least_fall) {
    for (int renewals = 1; verdict.is_accepted; ++renewals) {
      const double fall = objective_now_ - verdict.objective + constraints_->renew_margins();
      if (fall >= min(least_fall, 0.0)) return verdict;
      if (renewals == kMostRenewalsOfMargins) break;
      verdict = judge_constrained(constraints_->correct(length, timer()), least_fall);
    }
    return {};
  }

  MultipleShooting shooting_;
  ThetaFinder finder_;
  std::unique_ptr<ConstrainedStep> constraints_;
  double theta_tolerance_ = 0;
  bool is_near_solution_ = false;
  double room_to_borrow_ = 0;  ///< what is left of that fall, as a share of the risk
  double promised_ = 0;        ///< by the last proposal
};

}  // namespace d3roc::D3ROC_ISA
