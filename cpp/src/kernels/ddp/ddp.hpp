// The DDP iteration. All lanes go through the same passes; each has its own step length,
// regularisation and status, and one that has finished repeats its trajectory. A lane's life:
//
//   begin ──► backward pass ──► finished? ──no──► line search ──► accepted: `moved_`, less damping
//               ▲   │              │                   │                │
//               │   │              │                   └► rejected: a shorter step, then damping
//               │   │              │                                    │
//               ├───┼──────────────┼────────────────────────────────────┘
//               │   ├► singular: damp, and repeat the pass
//               │   ├► not finite: expand beside the kink, and repeat the pass
//               └───┴► failed after a move: take the move back, and repeat the pass
//                   │              │
//                   ▼              ▼
//           BREAKDOWN or      CONVERGED, or else STALLED, MAX_ITERATIONS or DEADLINE, which
//           NUMERICAL_ERROR   return to the best iterate if the last is clearly worse
//
// `active_` holds the lanes that have no status yet, and `finish` is the only way out of it.
#pragma once

#include "kernels/ddp/acceleration.hpp"
#include "kernels/ddp/best_iterate.hpp"
#include "kernels/ddp/iteration_timer.hpp"
#include "kernels/ddp/passes.hpp"
#include "support/interrupt.hpp"

namespace d3roc::D3ROC_ISA {

/// What an iteration knows of the nominal trajectory before it decides what to do.
template <class T>
struct Assessment {
  T merit;      ///< what the line search must lower
  T promised;   ///< by how much a full step should
  T scale;      ///< of the risk, which tolerances are shares of
  T objective;  ///< what the best iterate is best in
  /// Nothing but the step's size stands in the way of convergence.
  MaskOf<T> is_settled;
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
    const bool has_gains = is_ok(index);
    const auto gain = [&](const T& value) { return has_gains ? lane(value, index) : 0.0; };
    for (int t = 0; t <= w_.horizon; ++t) {
      const T* z = w_.nominal->z[t];
      for (int i = 0; i < states; ++i) plan.x[t * states + i] = lane(z[i], index);
      for (int j = 0; j < m && t < w_.horizon; ++j) {
        const int row = t * m + j;
        plan.u[row] = lane(z[n + j], index);
        for (int i = 0; i < states; ++i)
          plan.gains[row * states + i] = gain(w_.gains[t][j * n + i]);
        for (int i = states; i < n + w_.k && !plan.inner_gains.empty(); ++i) {
          plan.inner_gains[row * inner + i - states] =
              gain(i < n ? w_.gains[t][j * n + i] : w_.disturbance_gains[t][j * w_.k + i - n]);
        }
      }
    }
  }

  void repeat_backward_pass(int times) override {
    for (int i = 0; i < times; ++i) passes_->backward();
  }

 private:
  friend Engine;

  explicit Ddp(const detail::Setup& setup)
      : settings_(setup.settings),
        w_(setup),
        acceleration_(w_),
        best_(w_),
        passes_(make_passes(w_)) {}

  // The hooks.

  Assessment<T> assess(const Request& /*request*/) { return assess_pass(sound_backward_pass()); }
  /// May finish lanes that have not converged.
  void drop_out(const Request& /*request*/, const Assessment<T>& /*now*/) {}
  /// What the line search adds to the trial's cost and premium, and how exact that is.
  T further_merit() { return 0.0; }
  T merit_rounding() const { return 0.0; }
  void after_step() {}
  /// May cure a breakdown by other means than taking a step back, and then returns true.
  bool avert_breakdown() { return false; }

  /// From the nominal trajectory to a status in every lane.
  void iterate(const Request& request) {
    // Meeting a constraint may well raise the risk.
    const bool keeps_best = !w_.layout.is_constrained;
    MaskOf<T> unsettled = no_lanes<T>();
    T objective = 0.0;
    for (int iteration = 0; any(active_); ++iteration) {
      const Assessment<T> now = engine().assess(request);
      objective = now.objective;
      finish(!is_finite(risk_ + now.promised), Status::kNumericalError);
      MaskOf<T> contending = active_;
      if (keeps_best) best_.observe(moved_, objective, now.scale);
      // Before the test for convergence, which any step passes against a scale that has exploded.
      finish(best_.beats(objective, kRunaway), Status::kStalled);
      const MaskOf<T> has_run_away = contending && !active_;
      const MaskOf<T> is_small = now.promised <= settings_.tolerance * now.scale;
      finish(is_small && now.is_settled && w_.regularization <= T(kMinRegularization),
             Status::kConverged);
      engine().drop_out(request, now);

      contending = active_ || has_run_away;
      finish(w_.regularization > T(kMaxRegularization), Status::kStalled);
      if (iteration >= settings_.max_iterations) finish(active_, Status::kMaxIterations);
      if (!timer_.lap()) finish(active_, Status::kDeadline);
      unsettled = unsettled || (contending && !active_);
      if (!any(active_)) break;
      iterations_ += select(active_, T(1.0), T(0.0));
      // Acceleration seeks any point at which the steps vanish, and would lead back to a saddle.
      if (request.nudge > 0 && iteration < kPlainStepsAfterNudge) acceleration_.forget(active_);
      take_step(now);
      engine().after_step();
    }
    return_to_best(unsettled && best_.beats(objective, kWorthAnotherPass));
  }

  Assessment<T> assess_pass(const BackwardResult<T>& pass) {
    risk_ = w_.nominal->cost + pass.premium + pass.spread_premium;
    return {w_.nominal->cost + pass.premium, pass.promised,
            w_.nominal->magnitude + abs(pass.premium) + pass.spread_premium, risk_, !no_lanes<T>()};
  }

  Engine& engine() { return static_cast<Engine&>(*this); }

  static constexpr double kMinRegularization = 1e-9;
  static constexpr double kMaxRegularization = 1e6;
  static constexpr double kSufficientFall = 0.02;
  static constexpr int kMaxTrials = 6;
  static constexpr int kPlainStepsAfterNudge = 4;
  // Rises of the risk over its least, as shares of its scale.
  static constexpr double kRunaway = 10;
  static constexpr double kWorthAnotherPass = 0.01;

  void begin(const Request& request, const double* thetas, int count) {
    timer_.start(request.deadline);
    T index = 0.0;
    for (int i = 0; i < kWidth<T>; ++i) {
      set_lane(w_.theta, i, thetas[i < count ? i : 0]);
      set_lane(index, i, i);
      statuses_[i] = Status::kNumericalError;
    }
    active_ = index < T(count);
    moved_ = no_lanes<T>();
    acceleration_.forget(!moved_);
    best_.reset();
    w_.assume(request);
    iterations_ = 0.0;
    longest_ = 1.0;
  }

  void accept_trial() {
    Trajectory<T>* accepted = w_.trial;
    w_.trial = w_.nominal;
    w_.nominal = accepted;
  }

  void finish(const MaskOf<T>& lanes, Status status) {
    const MaskOf<T> ending = lanes && active_;
    if (!any(ending)) return;
    for (int i = 0; i < kWidth<T>; ++i) {
      if (lane(ending, i)) statuses_[i] = status;
    }
    active_ = active_ && !ending;
  }

  void return_to_best(const MaskOf<T>& lanes) {
    if (!any(lanes)) return;
    best_.restore(lanes);
    for (int i = 0; i < kWidth<T>; ++i) {
      if (lane(lanes, i) && statuses_[i] == Status::kMaxIterations) statuses_[i] = Status::kStalled;
    }
    active_ = lanes;
    moved_ = no_lanes<T>();
    w_.regularization = select(lanes, T(0.0), w_.regularization);
    const BackwardResult<T> pass = sound_backward_pass();
    risk_ = select(lanes, w_.nominal->cost + pass.premium + pass.spread_premium, risk_);
  }

  bool is_ok(int index) const {
    return statuses_[index] != Status::kBreakdown && statuses_[index] != Status::kNumericalError;
  }

  Outcome outcome(int index) const {
    const Status status = statuses_[index];
    const bool ok = is_ok(index);
    return {lane(w_.theta, index),
            ok ? lane(risk_, index) : kInfinity,
            static_cast<int>(lane(iterations_, index)),
            status,
            ok,
            lane(w_.nominal->cost, index)};
  }

  // Repeats the backward pass until it holds in every active lane: a step that led into breakdown
  // is taken back, and a singular control Hessian is damped.
  BackwardResult<T> sound_backward_pass(bool has_moved = true) {
    detail::poll_interrupt();
    if (has_moved) passes_->expand();
    for (;;) {
      const BackwardResult<T> pass = passes_->backward();
      const MaskOf<T> failed = pass.broke || !is_finite(pass.promised + pass.spread_premium);
      if (!any(active_ && (failed || pass.singular))) return pass;

      if (any(pass.broke) && engine().avert_breakdown()) continue;
      if (!w_.avoids_kinks && any(active_ && failed && !pass.broke && !pass.singular)) {
        w_.avoids_kinks = true;
        passes_->expand();
        continue;
      }
      const MaskOf<T> damp = active_ && pass.singular && !pass.broke;
      finish(damp && w_.regularization > T(kMaxRegularization), Status::kNumericalError);
      w_.regularization =
          select(damp, max(100.0 * w_.regularization, T(kMinRegularization)), w_.regularization);
      const MaskOf<T> undo = active_ && failed && !damp && moved_;
      finish(pass.broke && !undo, Status::kBreakdown);
      finish(failed && !damp && !undo, Status::kNumericalError);
      if (any(undo)) {
        w_.nominal->copy_lanes(undo, *w_.trial);
        passes_->expand();
        moved_ = moved_ && !undo;
        longest_ = select(undo, 0.25 * last_length_, longest_);
        acceleration_.forget(undo);
      } else if (!any(damp)) {
        return pass;
      }
    }
  }

  // A trial is judged by its true cost plus the risk premium under the current expansion. The
  // premium under its own would not do: that moves with A, B and W, which the step ignores.
  void take_step(const Assessment<T>& now) {
    const T share = w_.m == 2 ? acceleration_.template choose_direction<2>()
                              : acceleration_.template choose_direction<kDynamic>();
    const T rate = 2.0 * now.promised * share;
    const T rounding = 4e-16 * now.scale + engine().merit_rounding();
    T length = select(active_, longest_, T(0.0));
    MaskOf<T> searching = active_;
    for (int trial = 0; trial < kMaxTrials && any(searching); ++trial) {
      // Another trial and the backward pass after it make a whole iteration.
      if (trial > 0 && !timer_.fits()) break;
      passes_->trial(length);
      const T fall =
          now.merit - (w_.trial->cost + passes_->premium(*w_.trial) + engine().further_merit());
      searching = searching && !(fall >= kSufficientFall * length * rate - rounding);
      // The minimum of the parabola through what is known; a tenth if the trial was not finite.
      const T shrink = min(max(0.5 * length * rate / (length * rate - fall), T(0.1)), T(0.5));
      length = select(searching, length * shrink, length);
    }
    if (any(searching)) w_.trial->copy_lanes(searching, *w_.nominal);
    accept_trial();
    moved_ = active_ && !searching;
    acceleration_.remember(select(moved_, length, T(0.0)));
    last_length_ = length;

    // A search that ran out of trials goes on from there. Once no step is short enough, damp.
    const MaskOf<T> is_stuck = searching && length < T(1e-3);
    longest_ = select(is_stuck, T(1.0), select(searching, length, min(4.0 * length, T(1.0))));
    const T relaxed = select(w_.regularization > T(1e-2), 0.1 * w_.regularization, T(0.0));
    const T raised = max(100.0 * w_.regularization, T(0.1));
    w_.regularization = select(moved_, relaxed, select(is_stuck, raised, w_.regularization));
  }

  const SolverSettings& settings_;
  Workspace<T> w_;
  Acceleration<T> acceleration_;
  BestIterate<T> best_;
  IterationTimer timer_;
  std::unique_ptr<Passes<T>> passes_;

  MaskOf<T> active_ = no_lanes<T>();
  MaskOf<T> moved_ = no_lanes<T>();  // the trial buffer holds the trajectory before the last step
  T risk_ = 0.0;
  T iterations_ = 0.0;
  T longest_ = 1.0;
  T last_length_ = 1.0;
  Status statuses_[kWidth<T>] = {};
};

}  // namespace d3roc::D3ROC_ISA
