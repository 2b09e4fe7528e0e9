// The DDP iteration: find a direction, search along it until the objective falls, and repeat.
//
// All lanes go through the same passes. Each has its own step length, damping, anchor and status,
// and one that has finished repeats its trajectory. `active_` holds the lanes that have no status
// yet, and `finish` is the only way out of it.
#pragma once

#include "boundary/history.hpp"
#include "kernels/ddp/acceleration.hpp"
#include "kernels/ddp/iteration_timer.hpp"
#include "kernels/ddp/newton_step.hpp"
#include "support/interrupt.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct Proposal {
  T promised;          ///< by how much a full step should lower the objective
  MaskOf<T> is_small;  ///< within the tolerance
};

/// How a trial compares with the nominal trajectory.
template <class T>
struct Verdict {
  T fall = 0.0;  ///< of the objective; an estimate where the trial was rejected
  T objective = 0.0;
  Value<T> own = {};  ///< with the trial for the anchor
  MaskOf<T> is_accepted = no_lanes<T>();
  MaskOf<T> is_new_anchor = no_lanes<T>();
};

/// `Engine` derives from this, and may replace the hooks marked below.
template <class T, class Engine, class Interface>
class Ddp : public Interface {
 public:
  using Request = detail::Request;
  using Result = detail::Result;

  int width() const override { return kWidth<T>; }

  bool has_time(Clock::time_point deadline) const override { return timer_.fits(deadline); }

  void extract(int index, Plan& plan) const override {
    const int n = w_.n;
    const int m = w_.m;
    const int states = w_.layout.states;
    const int inner = w_.layout.inner();
    const Policy<T>& policy = w_.nominal->policy;
    const auto write = [&](const T* __restrict values, int count, double* __restrict target) {
      for (int i = 0; i < count; ++i) target[i] = lane(values[i], index);
    };
    for (int t = 0; t <= w_.horizon; ++t) write(w_.nominal->z[t], states, &plan.x[t * states]);
    for (int t = 0; t < w_.horizon; ++t) write(w_.nominal->z[t] + n, m, &plan.u[t * m]);
    if (inner == 0) write(policy.gains[0], w_.horizon * m * n, plan.gains.data());
    for (int t = 0; t < w_.horizon && inner > 0; ++t) {
      for (int j = 0, row = t * m; j < m; ++j, ++row) {
        const T* gains = policy.gains[t] + j * n;
        write(gains, states, &plan.gains[row * states]);
        if (plan.inner_gains.empty()) continue;
        double* const inner_gains = &plan.inner_gains[row * inner];
        write(gains + states, n - states, inner_gains);
        write(policy.disturbance_gains[t] + j * w_.k, w_.k, inner_gains + n - states);
      }
    }
    if (is_ok(index)) return;
    for (int i = 0; i < w_.horizon * m * states; ++i) plan.gains[i] = 0;
    for (int i = 0; i < w_.horizon * m * inner && !plan.inner_gains.empty(); ++i)
      plan.inner_gains[i] = 0;
  }

  void repeat_backward_pass(int times) override {
    for (int i = 0; i < times; ++i)
      passes_->backward(objective_.own_problem(*w_.nominal, own_.theta));
  }

 private:
  friend Engine;

  static constexpr double kSufficientFall = 0.02;
  static constexpr double kShortestStep = 1e-3;
  static constexpr double kMaxRegularization = 1e6;

  explicit Ddp(const detail::Setup& setup)
      : settings_(setup.settings),
        w_(setup),
        passes_(make_passes(w_)),
        objective_(w_, *passes_),
        newton_(w_, *passes_, objective_, settings_.tolerance),
        acceleration_(w_) {}

  // The hooks.

  Value<T> value_of(const LocalProblem<T>& local, const MaskOf<T>& lanes) {
    return objective_.evaluate(local, lanes);
  }
  Proposal<T> propose() {
    const T promised = newton_.find(own_, active_);
    return {promised, promised <= settings_.tolerance * own_.scale};
  }
  /// May finish lanes that have not converged.
  void drop_out(const Request& /*request*/, const Proposal<T>& /*step*/) {}
  Verdict<T> try_step(const T& length, const T& least_fall, const MaskOf<T>& lanes) {
    passes_->trial(length);
    return judge(0.0, least_fall, lanes);
  }
  /// A line search that fails for a smaller promise than this has converged.
  T resolution() const { return 0.0; }
  /// Adds what constraints have to say of the nominal trajectory.
  void describe(Iteration& /*row*/) const {}

  Engine& engine() { return static_cast<Engine&>(*this); }

  void begin(const Request& request, const double* thetas, int count) {
    timer_.start(request.supervision.deadline);
    own_ = {};
    T index = 0.0;
    for (int i = 0; i < kWidth<T>; ++i) {
      set_lane(own_.theta, i, thetas[i < count ? i : 0]);
      set_lane(index, i, i);
      statuses_[i] = Status::kNumericalError;
    }
    active_ = index < T(count);
    w_.assume(request.task);
    objective_.reset();
    newton_.reset();
    acceleration_.forget(!no_lanes<T>());
    iterations_ = 0.0;
    longest_ = 1.0;
  }

  /// Makes the nominal trajectory the first iterate.
  void evaluate_start() {
    finish(!is_finite(w_.nominal->cost), Status::kNumericalError);
    if (!any(active_)) return;
    own_ = own_value(*w_.nominal, own_.theta, active_);
    objective_now_ = own_.objective;
    finish(own_.pass.broke, Status::kBreakdown);
    finish(!own_.holds, Status::kNumericalError);
  }

  /// From the first iterate to a status in every lane.
  void iterate(const Request& request) {
    detail::History* const history = request.supervision.history;
    if (history) open_history(*history);
    for (int iteration = 0; any(active_); ++iteration) {
      detail::poll_interrupt();
      is_obliged_ = iteration == 0 && request.supervision.must_iterate;
      const Proposal<T> step = engine().propose();
      if (history) record(request, active_);
      finish(!is_finite(step.promised), Status::kNumericalError);
      finish(step.is_small && newton_.regularization() == T(0.0), Status::kConverged);
      engine().drop_out(request, step);
      finish(newton_.regularization() > T(kMaxRegularization), Status::kStalled);
      if (iteration >= settings_.max_iterations) finish(active_, Status::kMaxIterations);
      if (!timer_.lap() && !is_obliged_) finish(active_, Status::kDeadline);
      if (!any(active_)) break;
      iterations_ += select(active_, T(1.0), T(0.0));
      const MaskOf<T> stepping = active_;
      search_line(step);
      if (timer_.has_expired()) finish(active_, Status::kDeadline);
      if (history) record(request, stepping && !active_);
    }
  }

  void open_history(detail::History& history) {
    for (int i = 0; i < kWidth<T>; ++i) solves_[i] = history.open_solves(lane(active_, i) ? 1 : 0);
  }

  __attribute__((noinline, cold)) void record(const Request& request, const MaskOf<T>& lanes) {
    const detail::ThetaGoal& search = request.search;
    for (int i = 0; i < kWidth<T>; ++i) {
      if (!lane(lanes, i)) continue;
      Iteration row{solves_[i], static_cast<int>(lane(iterations_, i)), lane(objective_now_, i),
                    lane(own_.theta, i)};
      if (search.kl_bound > 0 && !search.finds_theta) row.objective += search.kl_bound / row.theta;
      row.safeguard = request.guess.origin;
      if (row.iteration > 0) {
        row.step_length = lane(taken_.length, i);
        row.regularization = lane(taken_.damping, i);
        row.safeguard = row.regularization > 0          ? Safeguard::kRegularization
                        : w_.avoids_kinks               ? Safeguard::kBesideKink
                        : lane(taken_.has_curvature, i) ? Safeguard::kCurvature
                                                        : Safeguard::kNone;
      }
      engine().describe(row);
      request.supervision.history->add(row);
    }
  }

  void search_line(const Proposal<T>& step) {
    const T share = w_.m == 2 ? acceleration_.template choose_direction<2>()
                              : acceleration_.template choose_direction<kDynamic>();
    const T rate = 2.0 * step.promised * share;
    const T rounding = 4e-16 * own_.scale;
    T length = select(active_, longest_, T(0.0));
    MaskOf<T> searching = active_;
    Verdict<T> found;
    for (;;) {
      const Verdict<T> verdict =
          engine().try_step(length, kSufficientFall * length * rate - rounding, searching);
      found.objective = select(verdict.is_accepted, verdict.objective, found.objective);
      found.own.take(verdict.is_accepted, verdict.own);
      found.is_accepted = found.is_accepted || verdict.is_accepted;
      found.is_new_anchor = found.is_new_anchor || verdict.is_new_anchor;
      // The minimum of the parabola through what is known; a tenth if the trial was not finite.
      const T shrink =
          min(max(0.5 * length * rate / (length * rate - verdict.fall), T(0.1)), T(0.5));
      searching =
          searching && active_ && !verdict.is_accepted && length * shrink >= T(kShortestStep);
      length = select(searching, length * shrink, length);
      if (any(searching) && !is_obliged_ && timer_.has_expired())
        finish(searching, Status::kDeadline);
      if (!any(searching && active_)) break;
    }

    const MaskOf<T> moved = found.is_accepted;
    const MaskOf<T> failed = active_ && !moved;
    if (any(moved)) {
      if constexpr (kIsPack<T>) {
        // The last rollout may have been for lanes that then lost on their cost alone.
        if (!w_.trial->is_expanded) passes_->expand(*w_.trial);
        w_.trial->copy_lanes(length > T(0.0) && !moved, *w_.nominal);
      }
      w_.accept_trial();
    }
    objective_now_ = select(moved, found.objective, objective_now_);
    own_.take(moved, found.own);
    objective_.move_on(moved, found.is_new_anchor);
    if (any(failed)) {
      const MaskOf<T> is_damped = newton_.regularization() > T(0.0);
      finish(failed && !is_damped && step.promised <= engine().resolution(), Status::kConverged);
      finish(failed && step.is_small, Status::kStalled);
    }
    length = select(moved, length, T(0.0));
    taken_ = {length, newton_.damping(), newton_.has_curvature()};
    newton_.learn_from(length, own_.theta, active_);
    acceleration_.remember(select(newton_.changes_metric(), T(0.0), length));
    longest_ = select(failed || newton_.changes_metric(), T(1.0), min(4.0 * length, T(1.0)));
  }

  /// Whether the trial lowers the objective by `least_fall`. The constraints' part of that has
  /// fallen by `penalty_fall`.
  Verdict<T> judge(const T& penalty_fall, const T& least_fall, const MaskOf<T>& lanes) {
    Iterate<T>& trial = *w_.trial;
    const T before = objective_now_ + penalty_fall;
    const T ceiling = before - least_fall;
    T rise = trial.cost - w_.nominal->cost;
    const MaskOf<T> is_cost_alone = objective_.is_cost_alone(own_.theta);
    Verdict<T> verdict{penalty_fall - rise, objective_now_, own_};
    MaskOf<T> contends = lanes && ((is_cost_alone && verdict.fall >= least_fall) ||
                                   (!is_cost_alone && trial.cost <= ceiling));
    if (!any(contends)) return verdict;

    // Even where the anchor stays, a plan must have a policy of its own that holds.
    verdict.own = own_value(trial, own_.next_theta, contends);
    verdict.fall = select(contends && !verdict.own.holds, T(-kInfinity), verdict.fall);
    contends = contends && verdict.own.holds;
    verdict.is_new_anchor =
        contends && verdict.own.objective <= select(is_cost_alone, before, ceiling);

    if (const MaskOf<T> rest = contends && !verdict.is_new_anchor && !is_cost_alone; any(rest)) {
      const T more = select(rest, objective_.rise_in_noise_cost(trial, own_), T(0.0));
      rise += more;
      verdict.fall -= more;
    }
    verdict.is_accepted = verdict.is_new_anchor || (contends && verdict.fall >= least_fall);
    verdict.objective = select(verdict.is_new_anchor, verdict.own.objective, objective_now_ + rise);
    return verdict;
  }

  Value<T> own_value(Iterate<T>& path, const T& theta, const MaskOf<T>& lanes) {
    for (;; w_.avoids_kinks = true) {
      if (!path.is_expanded || w_.avoids_kinks) passes_->expand(path);
      const Value<T> value = engine().value_of(objective_.own_problem(path, theta), lanes);
      if (w_.avoids_kinks || !any(lanes && !value.holds && !value.pass.broke)) return value;
    }
  }

  void finish(const MaskOf<T>& lanes, Status status) {
    const MaskOf<T> ending = lanes && active_;
    if (!any(ending)) return;
    for (int i = 0; i < kWidth<T>; ++i) {
      if (lane(ending, i)) statuses_[i] = status;
    }
    active_ = active_ && !ending;
  }

  bool is_ok(int index) const {
    return statuses_[index] != Status::kBreakdown && statuses_[index] != Status::kNumericalError;
  }

  /// Once every lane has a status.
  void report(Result* results, int count) {
    const bool is_concave = w_.cost.take_concavity();
    const MaskOf<T> is_idle = this->is_idle();
    const MaskOf<T> has_detour = objective_.detour() > detail::kClearFall * own_.scale;
    for (int i = 0; i < count; ++i) {
      const bool ok = is_ok(i);
      results[i] = {
          {lane(own_.theta, i), ok ? lane(own_.risk, i) : kInfinity,
           static_cast<int>(lane(iterations_, i)), statuses_[i], ok, lane(w_.nominal->cost, i)},
          {}};
      if (!ok) continue;
      results[i].expansion_error = lane(own_.objective - objective_now_, i);
      // The risk of an estimate does not show what a detour gains, so no other start can be
      // compared.
      if (lane(has_detour, i) && !w_.noise.has_filter())
        results[i].obstruction = detail::Obstruction::kDetour;
      if (is_concave) results[i].obstruction = detail::Obstruction::kSaddle;
      if (lane(is_idle, i)) results[i].obstruction = detail::Obstruction::kFlatSpot;
    }
  }

  // Whether the plan costs far more than its noise does, and yet leaves that cost as it is or has a
  // control that moves nothing.
  MaskOf<T> is_idle() const {
    constexpr double kFarMore = 10;
    constexpr double kFlat = 0.05;
    const Iterate<T>& path = *w_.nominal;
    const MaskOf<T> has_task = path.magnitude > kFarMore * own_.pass.log_det_term;
    MaskOf<T> is_flat = w_.horizon * path.variation <= kFlat * path.magnitude;
    for (int j = 0; j < w_.m && any(has_task && !is_flat); ++j) {
      MaskOf<T> is_dead = has_task;
      for (int t = w_.problem.delays()[j]; t < w_.horizon && any(is_dead); ++t) {
        for (int i = 0; i < w_.layout.states; ++i)
          is_dead = is_dead && w_.jacobian_at(path.model, t, i, w_.layout.acting[j]) == T(0.0);
      }
      is_flat = is_flat || is_dead;
    }
    return has_task && is_flat;
  }

  const SolverSettings& settings_;
  Workspace<T> w_;
  std::unique_ptr<Passes<T>> passes_;
  Objective<T> objective_;
  NewtonStep<T> newton_;
  Acceleration<T> acceleration_;
  IterationTimer timer_;

  T objective_now_ = 0.0;  ///< of the nominal trajectory, without the constraints' penalty
  Value<T> own_;  ///< the same with it for the anchor, which is what its risk and its gains are
  MaskOf<T> active_ = no_lanes<T>();
  T iterations_ = 0.0;
  T longest_ = 1.0;
  Status statuses_[kWidth<T>] = {};
  bool is_obliged_ = false;  ///< to end this iteration, whatever the clock says

  // For the history.
  struct TakenStep {
    T length = 0.0;
    T damping = 0.0;
    MaskOf<T> has_curvature = no_lanes<T>();
  } taken_;
  int solves_[kWidth<T>] = {};
};

}  // namespace d3roc::D3ROC_ISA
