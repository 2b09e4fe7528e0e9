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
#include "kernels/ddp/multiple_shooting.hpp"
#include "kernels/ddp/passes.hpp"
#include "support/interrupt.hpp"
#include "support/kernel_table.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
class Ddp final : public detail::Engine {
  using Request = detail::Request;
  using Result = detail::Result;

 public:
  Ddp(const Problem& problem, const SolverSettings& settings)
      : settings_(settings),
        w_(problem, settings),
        acceleration_(w_),
        best_(w_),
        passes_(make_passes(w_)),
        shooting_(w_, *passes_) {}

  int width() const override { return kWidth<T>; }

  bool has_time(Clock::time_point deadline) const override { return timer_.fits(deadline); }

  void solve(const Request& request, const double* thetas, int count, Result* results) override {
    begin(request, thetas, count);
    passes_->start(request);
    finish(!is_finite(w_.nominal->cost), Status::kNumericalError);
    if (request.nudge > 0) nudge(request);
    MaskOf<T> unsettled = no_lanes<T>();
    for (int iteration = 0; any(active_); ++iteration) {
      const BackwardResult<T> pass = sound_backward_pass();
      const T premium = pass.premium;
      risk_ = w_.nominal->cost + premium + pass.spread_premium;
      finish(!is_finite(risk_ + pass.promised), Status::kNumericalError);

      const T scale = w_.nominal->magnitude + abs(premium) + pass.spread_premium;
      const MaskOf<T> is_small = pass.promised <= settings_.tolerance * scale;
      finish(is_small && w_.regularization <= T(kMinRegularization), Status::kConverged);
      if (request.kl_bound > 0) abandon_losers(request, pass.promised);

      const MaskOf<T> contending = active_;
      best_.observe(moved_, risk_, scale);
      finish(w_.regularization > T(kMaxRegularization) || best_.beats(risk_, kRunaway),
             Status::kStalled);
      if (iteration >= settings_.max_iterations) finish(active_, Status::kMaxIterations);
      if (!timer_.lap()) finish(active_, Status::kDeadline);
      unsettled = unsettled || (contending && !active_);
      if (!any(active_)) break;
      iterations_ += select(active_, T(1.0), T(0.0));
      // Acceleration seeks any point at which the steps vanish, and would lead back to a saddle.
      if (request.nudge > 0 && iteration < kPlainStepsAfterNudge) acceleration_.forget(active_);
      take_step(w_.nominal->cost + premium, pass.promised, scale);
    }
    return_to_best(unsettled && best_.beats(risk_, kWorthAnotherPass));
    const bool is_concave = w_.cost.take_concavity();
    for (int i = 0; i < count; ++i) results[i] = {outcome(i), is_concave};
  }

  void extract(int index, Plan& plan) const override {
    const int n = w_.n;
    const int m = w_.m;
    const bool has_gains = outcome(index).ok;
    for (int t = 0; t <= w_.horizon; ++t) {
      const T* z = w_.nominal->z[t];
      for (int i = 0; i < n; ++i) plan.x[t * n + i] = lane(z[i], index);
      if (t == w_.horizon) break;
      for (int j = 0; j < m; ++j) plan.u[t * m + j] = lane(z[n + j], index);
      for (int i = 0; i < m * n; ++i) {
        plan.gains[t * m * n + i] = has_gains ? lane(w_.gains[t][i], index) : 0.0;
      }
    }
  }

  double roll_out(const Request& request) override {
    begin(request, 0.0);
    passes_->start(request);
    return lane(w_.nominal->cost, 0);
  }

  double shoot(const Request& request) override {
    begin(request, 0.0);
    w_.noise.freeze(true);
    passes_->place(request);
    w_.has_gaps = true;
    double longest = 1;
    for (int iteration = 0; w_.has_gaps; ++iteration) {
      sound_backward_pass();
      if (!any(active_)) return std::numeric_limits<double>::quiet_NaN();
      const bool may_go_on = timer_.lap() && iteration < kMaxShootingIterations;
      double length = may_go_on ? shooting_.try_step(longest) : 0;
      if (length == 0 && may_go_on && lane(w_.regularization, 0) < 100) {
        w_.regularization = max(10.0 * w_.regularization, T(0.1));
        continue;
      }
      if (length == 0) shooting_.step(length = 1);
      accept_trial();
      shooting_.shrink_gaps(length);
      w_.has_gaps = length < 1;
      w_.regularization = select(w_.regularization > T(1e-2), 0.1 * w_.regularization, T(0.0));
      longest = min(4 * length, 1.0);
    }
    finish(active_, Status::kMaxIterations);
    return lane(w_.nominal->cost, 0);
  }

  detail::Survey survey(const Request& request) override {
    roll_out(request);
    w_.noise.freeze(true);
    const BackwardResult<T> pass = sound_backward_pass();
    timer_.lap();
    return {lane(w_.nominal->cost, 0), lane(pass.spread_premium, 0), lane(pass.promised, 0)};
  }

  void expand(const Request& request, double theta, Expansion& expansion) override {
    begin(request, theta);
    passes_->start(request);
    sound_backward_pass();
    const int n = w_.n;
    const int size = n + w_.m;
    const auto copy = [](const T* source, int count, std::vector<double>& target, int t) {
      for (int i = 0; i < count; ++i) target[t * count + i] = lane(source[i], 0);
    };
    expansion.cost = lane(w_.nominal->cost, 0);
    for (int t = 0; t <= w_.horizon; ++t) {
      copy(w_.cost_gradient()[t], size, expansion.gradient, t);
      copy(w_.hessian_at(t), size * size, expansion.hessian, t);
      if (t == w_.horizon) break;
      copy(w_.a[t], n * n, expansion.a, t);
      copy(w_.b[t], n * w_.m, expansion.b, t);
      for (int i = 0; i < size; ++i) {
        expansion.noise_slope[t * size + i] = lane(w_.slope[t][i] - w_.cost_gradient()[t][i], 0);
      }
      const NoisePath<T>& noise = w_.nominal->noise;
      const T* tilted = w_.tilted_gradient[t];
      for (int i = 0; i < n; ++i) {
        for (int j = 0; j < n; ++j) {
          const T factor = !w_.noise.is_diagonal() ? noise.factor[t][j * n + i]
                           : i == j                ? sqrt(noise.variance[t][i])
                                                   : T(0.0);
          expansion.noise_factor[(t * n + i) * n + j] = lane(factor, 0);
          expansion.value_weight[(t * n + i) * n + j] =
              lane(w_.tilted_hessian[t][i * n + j] + theta * tilted[i] * tilted[j], 0);
        }
      }
    }
  }

  void repeat_backward_pass(int times) override {
    for (int i = 0; i < times; ++i) passes_->backward();
  }

 private:
  static constexpr double kMinRegularization = 1e-9;
  static constexpr double kMaxRegularization = 1e6;
  static constexpr double kSufficientFall = 0.02;
  static constexpr int kMaxTrials = 6;
  static constexpr int kMaxShootingIterations = 100;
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
    w_.horizon = request.stages > 0 ? request.stages : w_.problem.horizon();
    w_.reference = request.reference;
    w_.u_reference = request.u_reference;
    w_.noise.freeze(request.freeze_noise);
    w_.avoids_kinks = w_.has_gaps = false;
    w_.regularization = iterations_ = 0.0;
    longest_ = 1.0;
  }

  void begin(const Request& request, double theta) { begin(request, &theta, 1); }

  void accept_trial() {
    Trajectory<T>* accepted = w_.trial;
    w_.trial = w_.nominal;
    w_.nominal = accepted;
  }

  // Moves each control along a slow wave of its own, in the metric of the control Hessian, so that
  // units play no part. The feedback keeps an unstable plant near its trajectory.
  void nudge(const Request& request) {
    sound_backward_pass();
    const T energy = 4 * request.nudge * w_.nominal->magnitude / (1.0 * w_.horizon * w_.m);
    for (int j = 0; j < w_.m; ++j) {
      // Multiples of irrational numbers, so that no symmetry of the problem can match them.
      const double index = 1 + j + w_.m * request.nudge_pattern;
      const double phase = 2.39996 * index;
      const double half_waves = 0.4 + (1 + request.nudge_pattern) * std::fmod(0.41421 * index, 1.0);
      for (int t = 0; t < w_.horizon; ++t) {
        const T curvature = w_.control_hessian[t][j * (w_.m + 1)];
        const double wave = std::cos(phase + 3.14159 * half_waves * t / w_.horizon);
        w_.direction[t][j] = select(curvature > T(0.0), wave * sqrt(energy / curvature), T(0.0));
      }
    }
    passes_->trial(select(active_, T(1.0), T(0.0)));
    accept_trial();
    finish(!is_finite(w_.nominal->cost), Status::kNumericalError);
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

  // In a search over theta, a lane need not converge once it is clear that another will win.
  void abandon_losers(const Start& start, const T& promised) {
    const T objective = risk_ + start.kl_bound / w_.theta;
    const T uncertainty = 2.0 * promised;
    const T at_worst = select(active_, objective + uncertainty, objective);
    double best = start.objective_to_beat;
    for (int i = 0; i < kWidth<T>; ++i) {
      if (lane(active_, i) || statuses_[i] == Status::kConverged)
        best = min(lane(at_worst, i), best);
    }
    finish(objective - uncertainty > T(best), Status::kMaxIterations);
  }

  Outcome outcome(int index) const {
    const Status status = statuses_[index];
    const bool ok = status != Status::kBreakdown && status != Status::kNumericalError;
    return {lane(w_.theta, index),
            ok ? lane(risk_, index) : kInfinity,
            static_cast<int>(lane(iterations_, index)),
            status,
            ok,
            lane(w_.nominal->cost, index)};
  }

  // Repeats the backward pass until it holds in every active lane: a step that led into breakdown
  // is taken back, and a singular control Hessian is damped.
  BackwardResult<T> sound_backward_pass() {
    detail::poll_interrupt();
    passes_->expand();
    for (;;) {
      const BackwardResult<T> pass = passes_->backward();
      const MaskOf<T> failed = pass.broke || !is_finite(pass.promised + pass.spread_premium);
      if (!any(active_ && (failed || pass.singular))) return pass;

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
  void take_step(const T& merit, const T& promised, const T& scale) {
    const T share = w_.m == 2 ? acceleration_.template choose_direction<2>()
                              : acceleration_.template choose_direction<kDynamic>();
    const T rate = 2.0 * promised * share;
    T length = select(active_, longest_, T(0.0));
    MaskOf<T> searching = active_;
    for (int trial = 0; trial < kMaxTrials && any(searching); ++trial) {
      // Another trial and the backward pass after it make a whole iteration.
      if (trial > 0 && !timer_.fits()) break;
      passes_->trial(length);
      const T fall = merit - (w_.trial->cost + passes_->premium(*w_.trial));
      searching = searching && !(fall >= kSufficientFall * length * rate - 4e-16 * scale);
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

  SolverSettings settings_;
  Workspace<T> w_;
  Acceleration<T> acceleration_;
  BestIterate<T> best_;
  IterationTimer timer_;
  std::unique_ptr<Passes<T>> passes_;
  MultipleShooting<T> shooting_;

  MaskOf<T> active_ = no_lanes<T>();
  MaskOf<T> moved_ = no_lanes<T>();  // the trial buffer holds the trajectory before the last step
  T risk_ = 0.0;
  T iterations_ = 0.0;
  T longest_ = 1.0;
  T last_length_ = 1.0;
  Status statuses_[kWidth<T>] = {};
};

}  // namespace d3roc::D3ROC_ISA
