// Solves for one theta, which it can also find by itself, and honours constraints.
#pragma once

#include "kernels/ddp/ddp.hpp"
#include "kernels/policy/local_model.hpp"
#include "kernels/policy/multiple_shooting.hpp"
#include "kernels/policy/theta_finder.hpp"

namespace d3roc::D3ROC_ISA {

class SingleEngine final : public Ddp<double, SingleEngine, detail::SingleEngine> {
  friend Ddp;

 public:
  explicit SingleEngine(const detail::Setup& setup)
      : Ddp(setup), policy_(make_policy_passes(w_, setup)), shooting_(w_, *passes_) {}

  void solve(const Request& request, const double* thetas, int /*count*/, Result* result) override {
    start(request, thetas[0]);
    finds_theta_ = request.finds_theta;
    if (request.nudge > 0) nudge(request);
    iterate(request);
    *result = {outcome(0), w_.cost.take_concavity()};
    if (w_.layout.is_constrained && result->ok) policy_->report(*result);
  }

  double roll_out(const Request& request) override {
    start(request, 0);
    return w_.nominal->cost;
  }

  double shoot(const Request& request) override {
    prepare(request, 0);
    w_.noise.freeze(true);
    passes_->place(request);
    // These steps ignore constraints, and would spoil a guess that is a whole plan already.
    w_.has_gaps = !w_.layout.is_constrained || shooting_.has_gaps();
    double longest = 1;
    for (int iteration = 0; w_.has_gaps; ++iteration) {
      sound_backward_pass();
      if (!active_) return std::numeric_limits<double>::quiet_NaN();
      const bool may_go_on = timer_.lap() && iteration < kMaxShootingIterations;
      double length = may_go_on ? shooting_.try_step(longest) : 0;
      if (length == 0 && may_go_on && w_.regularization < 100) {
        w_.regularization = max(10 * w_.regularization, 0.1);
        continue;
      }
      if (length == 0) shooting_.step(length = 1);
      accept_trial();
      shooting_.shrink_gaps(length);
      w_.has_gaps = length < 1;
      w_.regularization = w_.regularization > 1e-2 ? 0.1 * w_.regularization : 0;
      longest = min(4 * length, 1.0);
    }
    finish(true, Status::kMaxIterations);
    return w_.nominal->cost;
  }

  detail::Survey survey(const Request& request) override {
    start(request, 0);
    w_.noise.freeze(true);
    const double saving = assess(request).promised;
    timer_.lap();
    return {w_.nominal->cost, risk_ - w_.nominal->cost, saving};
  }

  void expand(const Request& request, double theta, detail::LocalModel& model) override {
    start(request, theta);
    sound_backward_pass();
    write_local_model(w_, model);
  }

 private:
  static constexpr int kMaxShootingIterations = 100;
  static constexpr int kMaxMovesOfTheta = 25;
  static constexpr int kShortSolve = 3;
  static constexpr double kShortStep = 0.6;
  // Shares of the objective that a better theta may still promise: when the solve ends, when the
  // first step is taken anyway, and when the step had better wait for it.
  static constexpr double kThetaTolerance = 1e-4;
  static constexpr double kWorthMoving = 1e-5;
  static constexpr double kWorthWaiting = 0.01;

  void prepare(const Request& request, double theta) {
    begin(request, &theta, 1);
    finds_theta_ = false;
    finder_.begin(request.kl_bound);
    constrained_ = {};
    wants_curvature_ = false;
    measured_at_ = 0;
    if (policy_->can_step_jointly()) policy_->forget_constraints();
  }

  void start(const Request& request, double theta) {
    prepare(request, theta);
    passes_->start(request);
    finish(!is_finite(w_.nominal->cost), Status::kNumericalError);
  }

  Assessment<double> assess(const Request& request) {
    retreats_ = 0;
    BackwardResult<double> pass = sound_backward_pass();
    Assessment<double> now = assess_with_constraints(pass);
    next_theta_ = w_.theta;
    for (int moves = 0; finds_theta_ && active_; ++moves) {
      const ThetaFinder::Advice advice = finder_.advise(w_.theta, pass, *policy_);
      const double size = now.scale + request.kl_bound / w_.theta;
      now.objective = risk_ + request.kl_bound / w_.theta;
      next_theta_ = advice.gain > (iterations_ == 0 ? kWorthMoving : kThetaTolerance) * size
                        ? advice.theta
                        : w_.theta;
      if (advice.gain <= kThetaTolerance * size && is_finite(size)) break;
      if (moves == kMaxMovesOfTheta) finish(true, Status::kStalled);
      const bool will_step = now.promised > settings_.tolerance * now.scale || !now.is_settled;
      now.is_settled = false;
      // In a long solve theta follows the trajectory closely, or else the two chase each other.
      const bool may_lag = iterations_ < kShortSolve && advice.gain < kWorthWaiting * size;
      if ((will_step && may_lag) || !timer_.lap()) break;
      w_.theta = advice.theta;
      pass = sound_backward_pass(false);
      now = assess_with_constraints(pass);
    }
    // The curvature grows steeply with theta, and holds only near the one that it was measured at.
    const bool is_stale = measured_at_ > 0 && abs(w_.theta - curved_theta_) > 0.3 * w_.theta;
    if (active_ && (std::exchange(wants_curvature_, false) || is_stale)) {
      const Assessment<double> plain = now;
      curved_theta_ = w_.theta;
      now = assess_with_constraints(pass, true);
      now.objective = plain.objective;
      now.is_settled = now.is_settled && plain.is_settled;
    }
    return now;
  }

  Assessment<double> assess_with_constraints(const BackwardResult<double>& pass,
                                             bool measures_curvature = false) {
    Assessment<double> now = assess_pass(pass);
    if (!w_.steps_jointly || !active_) return now;
    constrained_ = policy_->constrain(now.scale, measures_curvature);
    now.merit += constrained_.merit;
    now.promised = constrained_.promised;
    now.is_settled = constrained_.is_settled;
    return now;
  }

  // In a search over theta, a solve need not converge once it is clear that it will lose.
  void drop_out(const Request& request, const Assessment<double>& now) {
    if (request.kl_bound == 0 || finds_theta_ || !now.is_settled) return;
    finish(risk_ + request.kl_bound / w_.theta - 2 * now.promised > request.objective_to_beat,
           Status::kMaxIterations);
  }

  double further_merit() {
    return w_.layout.is_constrained ? policy_->constraint_merit(*w_.trial) : 0;
  }
  double merit_rounding() const { return constrained_.merit_rounding; }

  // Whether measuring the omitted curvature is likely to save more iterations than it costs.
  bool is_crawling() const {
    if (!policy_->can_step_jointly() || policy_->curvature_size() == 0) return false;
    // The multipliers of constraints that cannot be met are too large to weigh anything by.
    if (w_.layout.is_constrained && !constrained_.is_settled) return false;
    const double cost = policy_->curvature_size() / 4.0;
    const double spent = iterations_ - measured_at_;
    if (measured_at_ > 0)
      return spent >= 2 + cost && (last_length_ < kShortStep || spent >= 8 + 4 * cost);
    return (last_length_ < kShortStep && spent >= kShortSolve + cost) || spent >= 6 + 2 * cost;
  }

  void after_step() {
    if (is_crawling()) {
      w_.steps_jointly = wants_curvature_ = true;
      measured_at_ = iterations_;
      longest_ = 1;
      acceleration_.forget(true);
    }
    if (!finds_theta_) return;
    w_.theta = next_theta_;
    finder_.leave_trajectory();
  }

  bool avert_breakdown() {
    if (!finds_theta_ || ++retreats_ > 2 * kMaxMovesOfTheta) return false;
    // Once a pass has held there is a policy to return, and it must not be lost to the clock.
    if (retreats_ > 1 && iterations_ == 0 && !finder_.has_held() && !timer_.lap()) return false;
    w_.theta = finder_.retreat_from(w_.theta);
    return true;
  }

  // Moves each control along a slow wave of its own, in the metric of the control Hessian, so that
  // units play no part. The feedback keeps an unstable plant near its trajectory.
  void nudge(const Request& request) {
    sound_backward_pass();
    const double energy = 4 * request.nudge * w_.nominal->magnitude / (1.0 * w_.horizon * w_.m);
    for (int j = 0; j < w_.m; ++j) {
      // Multiples of irrational numbers, so that no symmetry of the problem can match them.
      const double index = 1 + j + w_.m * request.nudge_pattern;
      const double phase = 2.39996 * index;
      const double half_waves = 0.4 + (1 + request.nudge_pattern) * std::fmod(0.41421 * index, 1.0);
      for (int t = 0; t < w_.horizon; ++t) {
        const double curvature = w_.control_hessian[t][j * (w_.m + 1)];
        const double wave = std::cos(phase + 3.14159 * half_waves * t / w_.horizon);
        w_.direction[t][j] = curvature > 0 ? wave * sqrt(energy / curvature) : 0;
      }
    }
    passes_->trial(active_ ? 1 : 0);
    accept_trial();
    finish(!is_finite(w_.nominal->cost), Status::kNumericalError);
  }

  std::unique_ptr<PolicyPasses> policy_;
  MultipleShooting shooting_;
  ThetaFinder finder_;
  ConstrainedResult constrained_{};
  bool finds_theta_ = false;
  double next_theta_ = 0;
  int retreats_ = 0;
  bool wants_curvature_ = false;
  double curved_theta_ = 0;
  double measured_at_ = 0;  ///< the iteration at which it last was
};

}  // namespace d3roc::D3ROC_ISA
