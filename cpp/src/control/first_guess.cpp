#include "control/first_guess.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/ddp/cost_terms.hpp"
#include "kernels/model/geometry.hpp"

namespace d3roc::detail {
namespace {

// A hint may choose a dearer way on purpose. At this many times the cost, it has lost the robot.
constexpr double kHopeless = 10;
// Of the risk. A later guess must win by this, so that rounding does not choose between equals.
constexpr double kTie = 1e-6;

constexpr double kOtherMinimum = 0.01;
constexpr int kShortestHorizon = 20;
constexpr int kMaxMisses = 3;
constexpr int kMaxShakes = 10;

const double* goal_of(const Cost& cost) {
  if (!cost.quadratics.empty()) return cost.quadratics[0].goal.data();
  return cost.tapes.empty() ? nullptr : cost.tapes[0].goal.data();
}

}  // namespace

FirstGuess::FirstGuess(Optimizer& optimizer)
    : optimizer_(optimizer),
      problem_(optimizer.problem()),
      candidate_(make_plan(problem_)),
      shorter_(candidate_),
      longer_(candidate_) {
  states_ = candidate_.x;
  controls_ = candidate_.u;
}

void FirstGuess::search(const Request& request, Plan& best) {
  Request plain = request;
  plain.u = plain.x = plain.gains = plain.inner_gains = plain.x_init = nullptr;
  plain.kl_bound = 0;
  if (optimizer_.settings().max_iterations == 0) {
    if (!best.ok) optimizer_.solve(plain, 0, best);
    return;
  }
  // This one comes first, since a deadline may leave time for no other.
  minima_differ_ = false;
  try_guess(Guess::kStayPut, plain, best);
  // A long horizon has many local minima in which the robot dawdles. So a plan is also grown from
  // the end of one that is half as long.
  int halvings = 0;
  while (!optimizer_.is_convex() && (problem_.horizon() >> halvings) >= 2 * kShortestHorizon) {
    ++halvings;
  }
  shorter_.ok = false;
  for (; halvings > 0 && optimizer_.has_time(request); --halvings) {
    plain.stages = problem_.horizon() >> halvings;
    longer_.ok = false;
    try_guess(Guess::kStayPut, plain, longer_);
    try_other_guesses(plain, longer_);
    std::swap(shorter_, longer_);
    shorter_stages_ = plain.stages;
  }
  plain.stages = 0;
  try_other_guesses(plain, best);
}

void FirstGuess::try_guess(Guess guess, Request request, Plan& best) {
  const bool is_settled = optimizer_.is_convex() &&
                          (best.status == Status::kConverged || best.status == Status::kInfeasible);
  if (best.ok && (is_settled || !optimizer_.has_time(request))) return;
  if (!prepare(guess, request)) return;
  optimizer_.solve(request, 0, candidate_);
  minima_differ_ = minima_differ_ || (best.ok && (is_below(candidate_, best, kOtherMinimum) ||
                                                  is_below(best, candidate_, kOtherMinimum)));
  if (!best.ok || is_below(candidate_, best, kTie)) std::swap(best, candidate_);
}

void FirstGuess::try_other_guesses(const Request& request, Plan& best) {
  for (const Guess guess :
       {Guess::kGrown, Guess::kOpenLoop, Guess::kHeadForGoal, Guess::kMidRange}) {
    try_guess(guess, request, best);
  }
  // Where two minima have shown themselves there may be more, which a harder shake can reach.
  if (!optimizer_.shake(request, kSaddleNudge, 0, best) && !minima_differ_) return;
  for (int pattern = 1, misses = 0; misses < kMaxMisses && pattern <= kMaxShakes; ++pattern) {
    misses = optimizer_.shake(request, 1.0, pattern, best) ? 0 : misses + 1;
  }
}

Request FirstGuess::follow_hint(const Request& request) {
  if (request.x_init) {
    std::copy_n(request.x_init, states_.size(), states_.data());
    make_continuous(request.x0);
    return std::isfinite(shoot(request)) ? following(request, candidate_) : request;
  }
  if (request.gains || optimizer_.settings().max_iterations == 0) return request;
  const double open_loop = optimizer_.single().roll_out(request);
  stay_put(request);
  const double with_feedback = shoot(request);
  const bool is_hopeless = std::isfinite(with_feedback) &&
                           !(open_loop - with_feedback <= kHopeless * std::abs(with_feedback));
  return is_hopeless ? following(request, candidate_) : request;
}

// False if the guess does not apply, or is not finite.
bool FirstGuess::prepare(Guess guess, Request& request) {
  if (guess == Guess::kOpenLoop) return true;
  stay_put(request);
  if (guess == Guess::kGrown) {
    if (!shorter_.ok) return false;
    extend_shorter_plan();
    request.u = controls_.data();
  }
  if (guess == Guess::kHeadForGoal && !head_for_goal(request)) return false;
  if (guess == Guess::kMidRange) {
    if (!take_mid_range(request)) return false;
    request.u = controls_.data();
  }
  if (!std::isfinite(shoot(request))) return false;
  request = following(request, candidate_);
  return true;
}

void FirstGuess::stay_put(const Request& request) {
  const std::size_t n = problem_.states();
  for (std::size_t at = 0; at < states_.size(); at += n) std::copy_n(request.x0, n, &states_[at]);
}

void FirstGuess::extend_shorter_plan() {
  const auto hold_last = [](const std::vector<double>& rows, std::size_t count, std::size_t width,
                            std::vector<double>& extended) {
    for (std::size_t at = 0; at < extended.size(); ++at) {
      extended[at] = at < count * width ? rows[at] : extended[at - width];
    }
  };
  hold_last(shorter_.x, shorter_stages_ + 1, problem_.states(), states_);
  hold_last(shorter_.u, shorter_stages_, problem_.controls(), controls_);
}

// The reference itself, so that the first policy is the LQR that tracks it.
bool FirstGuess::head_for_goal(const Request& request) {
  const std::size_t n = problem_.states();
  const double* goal = goal_of(problem_.cost());
  if (!goal && !request.reference) return false;
  for (std::size_t at = 0; at < states_.size(); at += n) {
    std::copy_n(request.reference ? request.reference + at : goal, n, &states_[at]);
  }
  make_continuous(request.x0);
  return true;
}

// On a limit, as a thrust of zero is, a control gets no feedback and often has no effect.
bool FirstGuess::take_mid_range(const Request& request) {
  const std::size_t m = problem_.controls();
  bool differs = false;
  for (std::size_t at = 0; at < controls_.size(); ++at) {
    const std::size_t j = at % m;
    const double usual = baseline::control_reference(problem_, request.u_reference, at / m, j);
    const double middle = 0.5 * (problem_.u_min()[j] + problem_.u_max()[j]);
    const bool is_inside = usual > problem_.u_min()[j] && usual < problem_.u_max()[j];
    controls_[at] = is_inside || !std::isfinite(middle) ? usual : middle;
    differs = differs || controls_[at] != usual;
  }
  return differs;
}

// Takes each angle and quaternion in the form that is nearest to the one before.
void FirstGuess::make_continuous(const double* x0) {
  const std::size_t n = problem_.states();
  for (std::size_t at = 0; at < states_.size(); at += n) {
    baseline::move_near(problem_.model().shape(), at > 0 ? &states_[at - n] : x0, &states_[at]);
  }
}

double FirstGuess::shoot(Request request) {
  request.x_init = states_.data();
  const double cost = optimizer_.single().shoot(request);
  optimizer_.last().extract(0, candidate_);
  return cost;
}

}  // namespace d3roc::detail
