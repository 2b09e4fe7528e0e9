// What constraints add to an iteration: their penalty, the step that respects them, and the
// corrections that bring a trial back onto them.
#pragma once

#include "kernels/constraints/constraint_predictor.hpp"
#include "kernels/constraints/step_program.hpp"
#include "kernels/ddp/ddp.hpp"

namespace d3roc::D3ROC_ISA {

class ConstrainedStep final : public LagrangianTerms<double> {
 public:
  ConstrainedStep(Workspace<double>& w, const detail::Setup& setup, Passes<double>& passes)
      : w_(w),
        tolerance_(setup.settings.tolerance),
        rollouts_(passes),
        passes_(make_constraint_passes(w)),
        terms_(w.problem, w.layout, w.horizon),
        rows_(terms_.rows()),
        penalty_(w, setup, terms_),
        relaxation_(w, rows_),
        program_(w, *passes_, penalty_, rows_),
        nominal_(w, rows_),
        trial_(w, rows_),
        proposed_(w.horizon, w.m, rows_),
        current_(w.horizon, w.m, rows_),
        corrected_(w.horizon, w.m, rows_),
        expected_(w.horizon + 1, rows_),
        expected_margins_(w.horizon + 1, rows_),
        multipliers_(w.horizon + 1, rows_),
        forces_(w.horizon + 1, w.n + w.m),
        acceleration_(w.horizon, w.m),
        moved_margins_(w.horizon + 1, rows_) {
    if (detail::noise_size_varies(w.problem) && rows_ > 0)
      margin_gradient_ = std::make_unique<MarginGradient>(w, rows_);
  }

  bool has_margins() const { return penalty_.has_margins(); }
  /// The constraints' part of the objective.
  double penalty() const { return value_; }
  bool is_broken() const { return is_broken_; }
  /// Whether even the linearised constraints cannot be met.
  bool is_infeasible() const { return is_infeasible_; }
  /// What the proposed step promises without that part.
  double cost_fall() const { return cost_fall_; }
  /// Whether the proposed step is the one that there would be without them.
  bool are_idle() const { return value_ == 0 && is_solved_ && !program_.has_active_rows(); }

  /// For the first iterate. Returns whether the constraints are finite there.
  bool begin(const detail::Request& request) {
    relaxation_.begin(request.supervision.step);
    // The spread of a guess says nothing of which way is safe, and would only send the robot off.
    penalty_.waive_margins(request.task.belief->is_guess);
    penalty_.read_quantiles();
    program_.begin();
    terms_.assume(w_.horizon, w_.parameters_at(0));
    // A very wide margin comes from a large KL bound, and no speed would make it fit.
    const bool may_move =
        request.task.must_fit_margins ||
        (w_.noise.has_gradient() && penalty_.widest() <= detail::kWidestUsefulMargin);
    const bool is_same_step = step_ == request.supervision.step;
    step_ = request.supervision.step;
    has_first_variances_ = has_first_variances_ && is_same_step;
    is_conflict_known_ = is_conflict_known_ && is_same_step;
    margins_are_ = !margin_gradient_ || !may_move ? kConstant
                   : is_conflict_known_           ? kMoving
                                                  : kWatched;
    return start_iterating();
  }

  /// The margins do not fit at this size of the noise. The iteration should then end, and start
  /// again after `let_margins_move`. Until then their gradient is left out: it takes time, and a
  /// plan that chased each ripple of a fitted variance would chatter.
  bool has_found_conflict() const { return margins_are_ == kWatched && is_conflict_known_; }

  bool let_margins_move() {
    margins_are_ = kMoving;
    return start_iterating();
  }

  /// After the Newton step has set the metric. `size` is that of the risk. Without a timer it takes
  /// the time that it needs.
  Proposal<double> propose(double size, const IterationTimer* timer) {
    const double* free_step = passes_->take_metric();
    if (relaxation_.is_due()) {
      relaxation_.set(nominal_, *passes_);
      relaxation_.add_to(nominal_.values, -1);
    }
    penalty_.rescale(nominal_, *passes_, size, programs_ == 0);
    const double value = penalty_.of(nominal_.values, nominal_.margins);
    value_ = programs_ == 0 ? value : min(value, value_);
    is_broken_ = penalty_.is_broken(nominal_.values, nominal_.margins);
    if (margins_move()) margin_gradient_->differentiate(nominal_, penalty_, *passes_);
    program_.pose(nominal_, free_step, size, programs_++ > 0,
                  margins_move() ? margin_gradient_.get() : nullptr);
    is_solved_ = solve_program(timer, proposed_, cost_fall_);
    w_.step.policy->feed_forward.copy_lanes(true, proposed_.feed_forward);
    is_new_ = true;

    const double left = expected_penalty(1);
    is_infeasible_ = is_solved_ && penalty_.is_broken(expected_, margins_move() ? expected_margins_
                                                                                : nominal_.margins);
    // The multipliers of rows that cannot be met are too large to weigh anything by.
    has_multipliers_ = is_solved_ && !is_infeasible_ && program_.has_active_rows();
    negligible_ = tolerance_ * size;
    const double penalty_fall = max(value_ - left, is_infeasible_ ? 0 : -kInfinity);
    const double promised = cost_fall_ + penalty_fall;
    const bool is_small =
        is_infeasible_ ? penalty_fall <= kConflictTolerance * value_ && cost_fall_ <= negligible_
                       : promised <= negligible_ && !is_broken_;
    return {max(promised, 0.0), is_small && is_solved_};
  }

  /// In a conflict the penalty dwarfs the rest, and need not be least to the last digit.
  double resolution() const { return is_infeasible_ ? kConflictTolerance * value_ : 0; }

  /// Rolls out a trial, for the nominal trajectory's margins. Returns how far the penalty falls.
  double roll_out(double length, const IterationTimer* timer) {
    if (std::exchange(is_new_, false)) {
      for (int i = 0; i < w_.horizon * w_.m; ++i)
        acceleration_[0][i] = w_.step.direction[0][i] - proposed_.feed_forward[0][i];
    }
    current_.feed_forward.copy_lanes(true, proposed_.feed_forward);
    current_.changes.copy_lanes(true, proposed_.changes);
    trial_.margins.copy_lanes(true, nominal_.margins);
    if (margins_move()) {
      current_.margin_changes.copy_lanes(true, proposed_.margin_changes);
      for (int i = 0; i < (w_.horizon + 1) * rows_; ++i) moved_margins_[0][i] = 0;
    }
    trial_value_ = penalty_after(current_, length);
    return correct(length, timer);
  }

  /// The penalty is so stiff that a trial must be brought back onto the curved constraints. Returns
  /// how far it then falls.
  double correct(double length, const IterationTimer* timer) {
    const double enough = 1.01 * expected_penalty(length) + 0.1 * negligible_;
    for (int i = 0; i < kMostCorrections && trial_value_ > enough && is_finite(trial_value_); ++i) {
      program_.correct(trial_, current_, length);
      double unused = 0;
      if (!solve_program(timer, corrected_, unused) || has_found_conflict()) break;
      const double before = std::exchange(trial_value_, penalty_after(corrected_, length));
      if (!(trial_value_ < before)) {
        trial_value_ = penalty_after(current_, length);
        break;
      }
      std::swap(current_, corrected_);
      if (trial_value_ - enough > 0.5 * (before - enough)) break;
    }
    return penalty_fall();
  }

  /// Acceleration knows nothing of the constraints, and may lead uphill along them. Returns whether
  /// there was any.
  bool drop_acceleration() {
    bool had_any = false;
    for (int i = 0; i < w_.horizon * w_.m; ++i) {
      had_any = std::exchange(acceleration_[0][i], 0.0) != 0 || had_any;
    }
    return had_any;
  }

  /// Once the trial has its policy. False if the constraints are not finite along it.
  bool linearize_trial() { return linearize(*w_.trial, trial_); }

  /// Gives the trial the margins of its own policy. Returns how far the penalty then falls.
  double renew_margins() {
    penalty_.take_margins_from_deviations(trial_);
    trial_value_ = penalty_.of(trial_.values, trial_.margins);
    return penalty_fall();
  }

  void accept_trial() {
    if (has_multipliers_) collect_multipliers();
    std::swap(nominal_, trial_);
    value_ -= penalty_fall();
    is_infeasible_ = false;
  }

  /// Once the trial has its policy: takes it if it has no penalty under its own margins either.
  bool accept_if_idle() {
    if (!linearize_trial() || (has_margins() && renew_margins() != 0)) return false;
    accept_trial();
    return true;
  }

  void report(detail::Result& result) {
    result.penalty = value_;
    const bool is_over = result.status == Status::kConverged || result.status == Status::kStalled;
    penalty_.report(nominal_, result);
    result.chances.is_never_met = result.chances.is_never_met && is_infeasible_;

    if (result.is_broken && is_over)
      result.status = is_infeasible_ ? Status::kInfeasible : Status::kStalled;
    if (relaxation_.is_set()) report_true_breach(result);
    bool may_be_saddle = is_concave_;
    program_.each_active([&](int t, int row, const double* /*gradient*/, double /*multiplier*/) {
      may_be_saddle = may_be_saddle ||
                      (row >= 0 && terms_.is_head_on(row, t, w_.nominal->z, nominal_.jacobians));
    });
    if (may_be_saddle && result.obstruction < detail::Obstruction::kSaddle)
      result.obstruction = detail::Obstruction::kSaddle;
  }

  /// For a rollout that has no policy, and so no margins and no scales.
  Outcome find_breach() {
    const int size = w_.n + w_.m;
    Outcome outcome;
    programs_ = 0;
    terms_.assume(w_.horizon, w_.parameters_at(0));
    terms_.evaluate(w_.nominal->z, trial_.values, &trial_.jacobians);
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int row = 0; row < rows_; ++row) {
        const double value = trial_.values[t][row];
        const double* slope = trial_.jacobians[t] + row * size;
        const bool is_given = t == 0 && row_times(slope + w_.n, slope + w_.n, w_.m) == 0;
        if (is_given || value <= outcome.violation) continue;
        outcome.violation = value;
        if (value <= Penalty::kAllowed * sqrt(row_times(slope, slope, size))) continue;
        outcome.violated_constraint = terms_.owner(row);
        outcome.violated_stage = t;
      }
    }
    return outcome;
  }

  void predict(detail::ConstraintPrediction* predictions, double* slopes) {
    const bool is_solved = programs_ > 0;
    const ConstraintPredictor predictor{w_,          terms_,   is_solved ? nominal_ : trial_,
                                        relaxation_, penalty_, *passes_};
    for (int i = 0; i < terms_.constraints(); ++i) {
      predictions[i] = predictor.observe(i, is_solved);
      if (is_solved) predictor.predict(i, predictions[i], slopes + i * w_.layout.states);
    }
  }

  bool has_curvature() const override { return has_multipliers_ && terms_.may_curve(); }

  void add_curvature(int t, double* hessian) override {
    if (t == 0) is_concave_ = false;
    is_concave_ =
        terms_.add_curvature(w_.nominal->z[t], t, multipliers_[t], hessian) || is_concave_;
  }

  void add_costates(const Policy<double>& policy, Series<double>& costates) override {
    const int n = w_.n;
    double* const costate = w_.scratch[0];
    double* const slope = costate + n;
    for (int t = w_.horizon; t > 0 && has_multipliers_; --t) {
      for (int slot = 0; slot < n + w_.m; ++slot) {
        slope[slot] = forces_[t][slot];
        for (int i = 0; i < n && t < w_.horizon; ++i)
          slope[slot] += w_.jacobian_at(w_.nominal->model, t, i, slot) * costate[i];
      }
      for (int i = 0; i < n; ++i) {
        costate[i] = slope[i];
        for (int j = 0; j < w_.m && t < w_.horizon; ++j)
          costate[i] += policy.gains[t][j * n + i] * slope[n + j];
        costates[t - 1][i] += costate[i];
      }
    }
  }

 private:
  static constexpr int kMostCorrections = 8;
  static constexpr double kConflictTolerance = 1e-3;

  enum Margins : std::uint8_t { kConstant, kWatched, kMoving };

  bool margins_move() const { return margins_are_ == kMoving; }

  bool start_iterating() {
    programs_ = 0;
    value_ = 0;
    has_multipliers_ = is_concave_ = is_infeasible_ = false;
    const bool is_sound = linearize(*w_.nominal, nominal_);
    if (has_margins()) penalty_.take_margins_from_deviations(nominal_);
    return is_sound;
  }

  // At the first stages a margin may be unmet only because the noise has put the robot inside it.
  bool solve_program(const IterationTimer* timer, ProgramSolution& solution, double& fall) {
    const bool is_solved = program_.solve(timer, solution, fall);
    if (is_solved && margins_are_ == kWatched && !is_conflict_known_)
      is_conflict_known_ =
          program_.falls_short(solution, w_.n < w_.horizon ? w_.n : w_.horizon - 1);
    return is_solved;
  }

  // The status is that of the solve, but the user is told of all that the relaxation lets through.
  void report_true_breach(detail::Result& result) {
    trial_.values.copy_lanes(true, nominal_.values);
    trial_.deviations.copy_lanes(true, nominal_.deviations);
    relaxation_.add_to(trial_.values, 1);
    detail::Result truth;
    penalty_.report(trial_, truth, true);
    result.violation = truth.violation;
    result.violated_constraint = truth.violated_constraint;
    result.violated_stage = truth.violated_stage;
    result.chances.clearance = truth.chances.clearance;
  }

  // The penalty of a conflict is vast, and its rounding errors must not hide the cost.
  double penalty_fall() const {
    const double fall = value_ - trial_value_;
    return fall < 0 && fall > -1e-9 * value_ ? 0 : fall;
  }

  double expected_penalty(double length) {
    for (int i = 0; i < (w_.horizon + 1) * rows_; ++i)
      expected_[0][i] = nominal_.values[0][i] + length * proposed_.changes[0][i];
    if (!margins_move()) return penalty_.of(expected_, nominal_.margins);
    for (int i = 0; i < (w_.horizon + 1) * rows_; ++i)
      expected_margins_[0][i] = nominal_.margins[0][i] + length * proposed_.margin_changes[0][i];
    return penalty_.of(expected_, expected_margins_);
  }

  double penalty_after(const ProgramSolution& solution, double length) {
    for (int i = 0; margins_move() && i < (w_.horizon + 1) * rows_; ++i) {
      const double moved = length * solution.margin_changes[0][i];
      trial_.margins[0][i] += moved - std::exchange(moved_margins_[0][i], moved);
    }
    for (int i = 0; i < w_.horizon * w_.m; ++i)
      w_.step.direction[0][i] = solution.feed_forward[0][i] + acceleration_[0][i];
    rollouts_.trial(length);
    terms_.evaluate(w_.trial->z, trial_.values, nullptr);
    relaxation_.add_to(trial_.values, -1);
    return penalty_.of(trial_.values, trial_.margins);
  }

  bool linearize(Iterate<double>& path, RowValues& along) {
    const int size = w_.n + w_.m;
    double total = 0;
    terms_.evaluate(path.z, along.values, &along.jacobians);
    for (int t = 0; t <= w_.horizon && rows_ > 0; ++t) {
      for (int row = 0; row < rows_; ++row) {
        if (!terms_.applies(row, t)) continue;
        const View<const double, kDynamic> slope{along.jacobians[t] + row * size, size};
        total += max(-1.0, along.values[t][row]) + dot(slope, slope);
      }
    }
    relaxation_.add_to(along.values, -1);
    if (has_margins() || relaxation_.is_due()) {
      passes_->find_deviations(path, penalty_.quantiles(), rows_, along, margins_move());
    }
    if (margins_move() && w_.noise.has_filter()) {
      margin_gradient_->follow_process_noise(path, !std::exchange(has_first_variances_, true),
                                             along);
    }
    return is_finite(total);
  }

  void collect_multipliers() {
    const int size = w_.n + w_.m;
    for (int i = 0; i < (w_.horizon + 1) * rows_; ++i) multipliers_[0][i] = 0;
    for (int i = 0; i < (w_.horizon + 1) * size; ++i) forces_[0][i] = 0;
    program_.each_active([&](int t, int row, const double* gradient, double multiplier) {
      if (row >= 0) {
        multipliers_[t][row] += multiplier;
        gradient = trial_.jacobians[t] + row * size;
      }
      for (int i = 0; i < size; ++i) forces_[t][i] += multiplier * gradient[i];
    });
  }

  Workspace<double>& w_;
  double tolerance_;
  Passes<double>& rollouts_;
  std::unique_ptr<ConstraintPasses> passes_;
  ConstraintTerms terms_;
  int rows_;
  Penalty penalty_;
  ConstraintRelaxation relaxation_;
  StepProgram program_;

  RowValues nominal_;
  RowValues trial_;
  double value_ = 0;  ///< the penalty of each
  double trial_value_ = 0;

  ProgramSolution proposed_;
  ProgramSolution current_;  ///< that the trial was rolled out for
  ProgramSolution corrected_;
  Series<double> expected_;
  Series<double> expected_margins_;
  Series<double> multipliers_;
  Series<double> forces_;        ///< the rows' gradients, times their multipliers
  Series<double> acceleration_;  ///< what that added to the proposed feed-forward term
  double cost_fall_ = 0;
  double negligible_ = 0;  ///< a fall of the objective
  int programs_ = 0;       ///< of this solve
  bool is_new_ = false;    ///< the proposal has had no trial yet
  bool is_solved_ = false;
  bool is_broken_ = false;
  bool is_infeasible_ = false;
  bool has_multipliers_ = false;
  bool is_concave_ = false;

  std::unique_ptr<MarginGradient> margin_gradient_;  ///< null if the noise has one size
  Series<double> moved_margins_;                     ///< what the gradient has added to the trial's
  Margins margins_are_ = kConstant;
  // The solves of one step share these.
  unsigned step_ = 0;
  bool is_conflict_known_ = false;
  bool has_first_variances_ = false;
};

}  // namespace d3roc::D3ROC_ISA
