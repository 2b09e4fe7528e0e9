#include "control/first_guess.hpp"

#include <cmath>
#include <utility>

namespace d3roc::detail {
namespace {

// A hint may choose a costlier way on purpose. At this many times the cost, it has diverged.
constexpr double kDivergedCost = 10;
// Of the cost. A later guess must win by this, so that rounding does not choose between equals.
constexpr double kTie = 1e-6;
// Of the cost: far above the tolerance, and well within the basin of a true minimum.
constexpr double kSmallPerturbation = 0.01;

constexpr int kShortestHorizon = 20;
constexpr int kMostMisses = 3;
constexpr int kMostPerturbations = 10;

}  // namespace

FirstGuess::FirstGuess(Optimizer& optimizer)
    : optimizer_(optimizer),
      problem_(optimizer.problem()),
      guess_(problem_),
      sidestep_(problem_),
      candidate_(make_solution(problem_)),
      shorter_(candidate_),
      longer_(candidate_) {}

void FirstGuess::begin_search() {
  progress_ = {optimizer_.settings().max_iterations > 0 ? Guess::kStayPut : Guess::kOpenLoop};
  progress_.is_opening = true;
  shorter_.ok = longer_.ok = false;
}

void FirstGuess::begin_escape(Obstruction obstruction, int round) {
  progress_ = {obstruction == Obstruction::kDetour ? Guess::kWithoutDetour : Guess::kPassLeft};
  progress_.stays_near = obstruction <= Obstruction::kSaddle;
  progress_.pattern = round * kMostMisses;
}

void FirstGuess::take_over_from(const FirstGuess& other) {
  progress_ = other.progress_;
  for (const auto plan : {&FirstGuess::candidate_, &FirstGuess::shorter_, &FirstGuess::longer_}) {
    if (is_pending()) take_over(other.*plan, this->*plan);
  }
}

bool FirstGuess::resume(const Request& request, Solution& best) {
  Request plain = request;
  plain.guess = {};
  plain.guess.origin = Safeguard::kFirstGuess;
  plain.search.kl_bound = 0;
  plain.task.freeze_noise = true;
  bool has_replaced = false;
  while (is_pending()) {
    const bool is_over = best.status == Status::kConverged || best.status == Status::kInfeasible;
    if (best.ok &&
        (optimizer_.settings().max_iterations == 0 || (is_over && optimizer_.is_convex())))
      cancel();
    if (!is_pending() || !optimizer_.has_time(request)) break;
    const bool is_whole = progress_.halvings == 0;
    plain.task.stages = is_whole ? 0 : problem_.horizon() >> progress_.halvings;
    Solution& incumbent = is_whole ? best : longer_;
    const bool is_solved = solve(plain, incumbent);
    const bool has_won = is_solved && compete(incumbent);
    has_replaced = has_replaced || (has_won && is_whole);

    // One that the deadline never lets take a step is given up.
    const bool is_unfinished = is_solved && !has_won && candidate_.status == Status::kDeadline &&
                               candidate_.iterations > 0;
    progress_.iterations = is_unfinished ? progress_.iterations + candidate_.iterations : 0;
    if (is_unfinished && progress_.iterations < optimizer_.settings().max_iterations) break;
    progress_.iterations = 0;
    advance(has_won, incumbent);
  }
  return has_replaced;
}

// False if the guess does not apply.
bool FirstGuess::solve(Request request, const Solution& incumbent) {
  if (progress_.iterations > 0) {
    // It is not moved a step on, since the robot did not follow it.
    request = following(request, candidate_);
  } else if (!prepare(request, incumbent)) {
    return false;
  }
  optimizer_.solve(request, 0, candidate_);
  return true;
}

bool FirstGuess::compete(Solution& incumbent) {
  constexpr double kOtherMinimum = 0.01;
  progress_.minima_differ = progress_.minima_differ ||
                            (incumbent.ok && (costs_less(candidate_, incumbent, kOtherMinimum) ||
                                              costs_less(incumbent, candidate_, kOtherMinimum)));
  const double share =
      progress_.guess == Guess::kSmallPerturbation || progress_.guess == Guess::kLargePerturbation
          ? kClearFall
          : kTie;
  if (incumbent.ok && !costs_less(candidate_, incumbent, share)) return false;
  std::swap(incumbent, candidate_);
  return incumbent.ok;
}

void FirstGuess::advance(bool has_won, const Solution& incumbent) {
  Progress& now = progress_;
  if (optimizer_.settings().max_iterations == 0) return cancel();
  if (std::exchange(now.is_opening, false)) {
    // A long horizon has many local minima in which the robot waits. So a plan is also grown from
    // the end of one that is half as long.
    while (!optimizer_.is_convex() && (problem_.horizon() >> now.halvings) >= 2 * kShortestHorizon)
      ++now.halvings;
    now.guess = now.halvings > 0 ? Guess::kStayPut : Guess::kGrown;
    return;
  }
  if (now.guess < Guess::kSmallPerturbation) {
    now.guess = static_cast<Guess>(static_cast<int>(now.guess) + 1);
    return;
  }

  // Where two minima have shown themselves there may be more, which a large perturbation can reach.
  const bool was_large = now.guess == Guess::kLargePerturbation;
  now.misses = was_large && !has_won ? now.misses + 1 : 0;
  now.perturbations = was_large ? now.perturbations + 1 : 0;
  const bool goes_on = was_large
                           ? now.misses < kMostMisses && now.perturbations < kMostPerturbations
                           : !now.stays_near && (has_won || now.minima_differ ||
                                                 incumbent.obstruction >= Obstruction::kFlatSpot);
  if (goes_on) {
    now.guess = Guess::kLargePerturbation;
    ++now.pattern;
  } else if (now.halvings > 0) {
    now.shorter_stages = problem_.horizon() >> now.halvings--;
    std::swap(shorter_, longer_);
    longer_.ok = false;
    now.guess = now.halvings > 0 ? Guess::kStayPut : Guess::kGrown;
    now.pattern = 0;
  } else {
    cancel();
  }
}

bool FirstGuess::prepare(Request& request, const Solution& incumbent) {
  const Guess guess = progress_.guess;
  if (guess == Guess::kOpenLoop) return true;
  if (guess == Guess::kHolding || guess == Guess::kConstant)
    return !incumbent.ok && prepare_inside_domain(request);
  if (guess == Guess::kPassLeft || guess == Guess::kPassRight)
    return prepare_to_pass(request, incumbent);
  if (guess >= Guess::kSmallPerturbation) {
    const bool is_large = guess == Guess::kLargePerturbation;
    request = following(request, incumbent);
    if (guess != Guess::kWithoutDetour) {
      request.guess.origin = Safeguard::kPerturbation;
      request.guess.perturbation = {is_large ? 1 : kSmallPerturbation, progress_.pattern,
                                    is_large && incumbent.obstruction >= Obstruction::kFlatSpot};
    }
    return incumbent.ok && !optimizer_.is_convex();
  }
  guess_.stay_put(request);
  if (guess == Guess::kGrown) {
    if (!shorter_.ok) return false;
    guess_.extend(shorter_, progress_.shorter_stages);
  }
  if (guess == Guess::kHeadForGoal && !guess_.head_for_goal(request)) return false;
  if (guess == Guess::kMidRange && !guess_.take_mid_range(request)) return false;
  if (guess == Guess::kGrown || guess == Guess::kMidRange) request.guess.u = guess_.controls();
  if (!std::isfinite(shoot(request, candidate_))) return false;
  request = following(request, candidate_);
  return true;
}

// A guess that heads for the goal may overshoot into the square root of a negative number. From any
// finite rollout, the line search keeps clear of that.
bool FirstGuess::prepare_inside_domain(Request& request) {
  request.guess.u = guess_.controls();
  if (progress_.guess == Guess::kHolding) {
    guess_.stay_put(request);
    const double* const command =
        optimizer_.targets().command_to_hold(request.task, guess_.states());
    if (command) guess_.hold_command(command);
    return command != nullptr;
  }
  for (int pattern = 0; guess_.spread_controls(request, pattern); ++pattern) {
    if (std::isfinite(optimizer_.single().roll_out(request))) return true;
  }
  return false;
}

bool FirstGuess::prepare_to_pass(Request& request, const Solution& incumbent) {
  if (!incumbent.ok || progress_.halvings > 0) return false;
  Request aside = request;
  aside.task.reference =
      sidestep_.reference(request.task, incumbent, progress_.guess == Guess::kPassLeft ? 1 : -1);
  if (!aside.task.reference) return false;
  guess_.stay_put(aside);
  if (!std::isfinite(shoot(aside, candidate_))) return false;
  optimizer_.solve(following(aside, candidate_), 0, candidate_);
  request = following(request, candidate_);
  return candidate_.ok;
}

Request FirstGuess::follow_hint(const Request& request, Plan& memory) {
  if (request.guess.x_init) {
    guess_.take_states(request);
    return std::isfinite(shoot(request, memory)) ? following(request, memory) : request;
  }
  if (request.guess.gains || optimizer_.settings().max_iterations == 0) return request;
  const double open_loop = optimizer_.single().roll_out(request);
  // One Newton step solves such a problem from anywhere.
  if (optimizer_.is_plain_lqr() && std::isfinite(open_loop)) return request;
  const bool is_feasible = optimizer_.single().find_breach().violated_stage < 0;
  guess_.stay_put(request);
  const double with_feedback = shoot(request, memory);
  if (!std::isfinite(with_feedback)) return request;
  // Its cost may also be the price of meeting the constraints.
  const bool is_hopeless =
      !std::isfinite(open_loop) ||
      (open_loop - with_feedback > kDivergedCost * std::abs(with_feedback) &&
       !(is_feasible && optimizer_.single().find_breach().violated_stage >= 0));
  return is_hopeless ? following(request, memory) : request;
}

double FirstGuess::shoot(Request request, Plan& policy) {
  request.guess.x_init = guess_.states();
  const double cost = optimizer_.single().shoot(request);
  optimizer_.last().extract(0, policy);
  return cost;
}

}  // namespace d3roc::detail
