#include "d3roc/controller.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "control/bracket.hpp"
#include "support/checks.hpp"
#include "support/kernel_table.hpp"

namespace d3roc {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// The risk of an unconverged plan is less certain, so it must win by this share to be preferred.
// A stall mostly means that theta is too near breakdown, and the search should back away.
double with_doubt(double objective, Status status) {
  if (status == Status::kConverged) return objective;
  return objective + (status == Status::kStalled ? 0.5 : 1e-3) * std::abs(objective);
}

// Converging may raise the risk of a plan that was stopped early. By more than this, it is kept.
constexpr double kResumeAllowance = 0.25;

// The rest of a deadline is for handing the plan back, and for iterations that run long.
constexpr double kPlannedShare = 0.9;

// Drops the first row and repeats the last.
void shift(const std::vector<double>& source, std::size_t row, std::vector<double>& target) {
  std::copy_n(source.data() + row, source.size() - row, target.data());
  std::copy_n(source.data() + source.size() - row, row, target.data() + source.size() - row);
}

}  // namespace

class Controller::Exclusive {
 public:
  explicit Exclusive(std::atomic<bool>& busy) : busy_(busy) {
    if (busy.exchange(true, std::memory_order_acquire)) {
      throw std::runtime_error("this controller is in use; give each thread its own");
    }
  }
  Exclusive(const Exclusive&) = delete;
  Exclusive& operator=(const Exclusive&) = delete;
  ~Exclusive() { busy_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool>& busy_;
};

Controller::Controller(std::shared_ptr<const Problem> problem, const ControllerSettings& settings)
    : settings_(settings),
      solver_(std::move(problem), settings.solver, settings.kl_bound > 0),
      previous_(solver_.make_plan()),
      state_(solver_.problem().states()),
      reference_(previous_.x),
      guess_(previous_),
      best_(previous_) {
  detail::require(settings.kl_bound >= 0 && settings.kl_bound < kInfinity,
                  "kl_bound must be finite and not negative");
  detail::require(settings.deadline > 0, "deadline must be a positive number of seconds");
}

const Plan& Controller::step(const double* x, const double* reference) {
  const Exclusive lock(busy_);
  const double theta = start_step(x, reference);
  if (theta > 0) search_by_bracketing(theta);
  return end_step();
}

double Controller::begin(const double* x, const double* reference) {
  const Exclusive lock(busy_);
  return start_step(x, reference);
}

bool Controller::evaluate(const double* thetas, int count, double* objectives) {
  const Exclusive lock(busy_);
  detail::require(in_step_, "call begin before evaluate");
  return try_thetas(thetas, count, objectives);
}

const Plan& Controller::finish() {
  const Exclusive lock(busy_);
  detail::require(in_step_, "call begin before finish");
  return end_step();
}

void Controller::reset() {
  const Exclusive lock(busy_);
  previous_.ok = in_step_ = false;
}

void Controller::restore(const Plan& plan) {
  const Exclusive lock(busy_);
  detail::require_size(plan.x, previous_.x.size(), "plan.x");
  detail::require_size(plan.u, previous_.u.size(), "plan.u");
  detail::require_size(plan.gains, previous_.gains.size(), "plan.gains");
  previous_ = plan;
}

double Controller::start_step(const double* x, const double* reference) {
  constexpr double kForever = 1e6;  // seconds
  in_step_ = false;
  start_ = {state_.data(), reference ? reference_.data() : nullptr};
  start_.kl_bound = settings_.kl_bound;
  if (settings_.deadline < kForever) {
    start_.deadline =
        Clock::now() + std::chrono::duration_cast<Clock::duration>(
                           std::chrono::duration<double>(kPlannedShare * settings_.deadline));
  }
  detail::require_finite(x, problem().states(), "x");
  std::copy_n(x, state_.size(), state_.data());
  if (reference) {
    detail::require_finite(reference, reference_.size(), "reference");
    std::copy_n(reference, reference_.size(), reference_.data());
  }
  best_.ok = ran_out_of_time_ = false;
  best_.fallback = Fallback::kNone;
  best_score_ = smallest_theta_ = kInfinity;
  failure_ = Status::kNumericalError;
  iteration_time_ = {};
  if (previous_.ok) shift_previous_plan();

  const double theta = first_theta();
  in_step_ = true;
  return theta;
}

void Controller::shift_previous_plan() {
  const auto n = static_cast<std::size_t>(problem().states());
  const auto m = static_cast<std::size_t>(problem().controls());
  shift(previous_.x, n, guess_.x);
  shift(previous_.u, m, guess_.u);
  shift(previous_.gains, m * n, guess_.gains);
  start_.x = guess_.x.data();
  start_.u = guess_.u.data();
  start_.gains = guess_.gains.data();
}

// Without an earlier theta, the risk-neutral risk sets its scale, whatever the cost's units.
double Controller::first_theta() {
  // Only a deadline ends a step on a breakdown, or before any theta was tried. The next step must
  // not spend its time in the same way.
  const bool is_warm = previous_.ok && previous_.status != Status::kBreakdown;
  if (is_warm && previous_.theta > 0) return previous_.theta;
  const auto scaled_to = [&](const Plan& neutral) {
    const double theta = 10 * std::sqrt(settings_.kl_bound) / std::abs(neutral.risk);
    return neutral.ok && theta < 1e200 ? theta : 0;
  };
  if (is_warm && previous_.status == Status::kDeadline && scaled_to(previous_) > 0) {
    return scaled_to(previous_);
  }
  const double zero = 0;
  double objective = 0;
  try_thetas(&zero, 1, &objective);
  return scaled_to(best_);
}

bool Controller::has_time() const {
  return start_.deadline == Clock::time_point::max() ||
         Clock::now() + iteration_time_ <= start_.deadline;
}

bool Controller::try_thetas(const double* thetas, int count, double* objectives) {
  const bool is_timed = start_.deadline != Clock::time_point::max();
  std::fill_n(objectives, count, kInfinity);
  for (int done = 0; done < count;) {
    // The first solve always runs: without one there is no policy to return.
    if (smallest_theta_ < kInfinity && !has_time()) {
      ran_out_of_time_ = true;
      break;
    }
    Start start = start_;
    if (best_.ok) {
      start.x = best_.x.data();
      start.u = best_.u.data();
      start.gains = best_.gains.data();
      start.objective_to_beat = best_score_;
    }
    Outcome outcomes[detail::kMaxLanes];
    const Clock::time_point before = is_timed ? Clock::now() : Clock::time_point();
    const int solved = solver_.solve_some(start, thetas + done, count - done, outcomes);

    int winner = -1;
    int passes = 1;
    for (int i = 0; i < solved; ++i) {
      const Outcome& outcome = outcomes[i];
      passes = std::max(passes, outcome.iterations + 1);
      smallest_theta_ = std::min(smallest_theta_, outcome.theta);
      ran_out_of_time_ = ran_out_of_time_ || outcome.status == Status::kDeadline;
      if (!outcome.ok) {
        failure_ = outcome.status;
        continue;
      }
      const double bound = settings_.kl_bound;
      const double objective = outcome.risk + (bound > 0 ? bound / outcome.theta : 0);
      const double score = with_doubt(objective, outcome.status);
      objectives[done + i] = outcome.status == Status::kStalled ? score : objective;
      if (score < best_score_ || (!best_.ok && winner < 0)) {
        winner = i;
        best_score_ = score;
        best_.objective = objective;
      }
    }
    if (winner >= 0) {
      static_cast<Outcome&>(best_) = outcomes[winner];
      solver_.extract(winner, best_);
    }
    if (is_timed) iteration_time_ = (Clock::now() - before) / passes;
    done += solved;
  }
  return !ran_out_of_time_;
}

void Controller::search_by_bracketing(double theta) {
  // Near the optimum the objective is about c + (2 d / theta) cosh(log theta - log optimum).
  const bool is_warm = previous_.ok && previous_.theta > 0;
  detail::Bracket bracket(
      theta, is_warm ? 2 * settings_.kl_bound / (theta * std::abs(previous_.objective)) : 0);
  double objectives[detail::Bracket::kCandidates];
  while (try_thetas(bracket.thetas(), detail::Bracket::kCandidates, objectives)) {
    if (!best_.ok && failure_ == Status::kNumericalError) break;  // no theta cures a NaN
    if (!bracket.update(objectives)) break;
  }
}

// The best plan was stopped early as a loser, but its rival ended worse than it promised.
void Controller::resume_best() {
  const double theta = best_.theta;
  double objective = 0;
  best_score_ += kResumeAllowance * std::abs(best_score_);
  try_thetas(&theta, 1, &objective);
}

void Controller::try_smaller_thetas() {
  const double smallest = smallest_theta_ < kInfinity ? smallest_theta_ : 0;
  for (const double factor : {1e-1, 1e-3, 0.0}) {
    const double theta = factor * smallest;
    double objective = 0;
    if (!try_thetas(&theta, 1, &objective) || best_.ok || theta == 0) break;
  }
  if (best_.ok) best_.fallback = Fallback::kSmallerTheta;
}

void Controller::follow_previous_plan() {
  static_cast<Outcome&>(best_) = {previous_.ok ? previous_.theta : 0, kInfinity, 0, failure_,
                                  false};
  best_.objective = kInfinity;
  const bool is_rollout = solver_.roll_out(start_, best_);
  if (!previous_.ok) return;
  best_.ok = is_rollout;
  best_.fallback = Fallback::kPreviousPlan;
  best_.gains = guess_.gains;
}

const Plan& Controller::end_step() {
  in_step_ = false;
  if (!best_.ok && smallest_theta_ > 0) try_smaller_thetas();
  if (best_.ok && best_.status == Status::kMaxIterations &&
      best_.iterations < settings_.solver.max_iterations) {
    resume_best();
  }
  if (!best_.ok) {
    follow_previous_plan();
  } else if (ran_out_of_time_) {
    best_.status = Status::kDeadline;
  } else if (best_.theta == 0 && failure_ == Status::kBreakdown) {
    best_.fallback = Fallback::kSmallerTheta;
  }
  if (!best_.ok) return best_;
  std::swap(previous_, best_);
  return previous_;
}

}  // namespace d3roc
