#include "control/theta_search.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kMaxRounds = 12;
// Converging may raise the risk of a plan that was stopped early. By more than this, it is kept.
constexpr double kResumeAllowance = 0.25;

// The risk of an unconverged plan is less certain, so it must win by this share to be preferred.
// A stall mostly means that theta is too near breakdown, and the search should back away.
double handicapped(double objective, Status status) {
  if (status == Status::kConverged || status == Status::kInfeasible) return objective;
  return objective + (status == Status::kStalled ? 0.5 : 1e-3) * std::abs(objective);
}

}  // namespace

double theta_scale(double kl_bound, double risk) {
  const double theta = 10 * std::sqrt(kl_bound) / std::abs(risk);
  return theta < 1e200 ? theta : 0;
}

ThetaSearch::ThetaSearch(Optimizer& optimizer)
    : optimizer_(optimizer), best_(make_plan(optimizer.problem())) {}

void ThetaSearch::restart(const Request& request) {
  request_ = request;
  bracket_.clear();
  static_cast<Outcome&>(best_) = {};
  best_.fallback = Fallback::kNone;
  best_.objective = score_ = kInfinity;
  is_concave_ = has_moved_ = has_tried_ = false;
  failure_ = Status::kNumericalError;
}

double ThetaSearch::objective_of(const Outcome& outcome) const {
  return outcome.risk + (request_.kl_bound > 0 ? request_.kl_bound / outcome.theta : 0);
}

double ThetaSearch::adopt_neutral() {
  has_tried_ = true;
  best_.fallback = Fallback::kNone;
  best_.objective = objective_of(best_);
  score_ = handicapped(best_.objective, best_.status);
  return best_.ok ? theta_scale(request_.kl_bound, best_.risk) : 0;
}

bool ThetaSearch::evaluate(const double* thetas, int count, double* objectives) {
  std::fill_n(objectives, count, kInfinity);
  // The first solve always runs: without one there is no policy to return.
  for (int done = 0; done < count && (!has_tried_ || optimizer_.has_time(request_));) {
    const int solved = solve_some(request_, thetas + done, count - done, objectives + done);
    bracket_.add(thetas + done, objectives + done, solved);
    done += solved;
  }
  return !optimizer_.was_cut_short();
}

int ThetaSearch::solve_some(Request request, const double* thetas, int count, double* objectives) {
  if (best_.ok) request = following(request, best_);
  request.objective_to_beat = score_;
  Result results[kMaxLanes];
  const int solved = optimizer_.solve_some(request, thetas, count, results);
  has_tried_ = true;

  int winner = -1;
  for (int i = 0; i < solved; ++i) {
    const Result& result = results[i];
    if (!result.ok) {
      failure_ = result.status;
      continue;
    }
    const double objective = objective_of(result);
    const double score = handicapped(objective, result.status);
    objectives[i] = result.status == Status::kStalled ? score : objective;
    // A plan that meets the constraints beats any that does not, whatever it costs.
    const bool is_nearer = is_below(result, best_, kInfinity);
    if ((winner < 0 && is_nearer) || (score < score_ && !is_below(best_, result, kInfinity))) {
      winner = i;
      score_ = score;
    }
  }
  if (winner >= 0) {
    static_cast<Outcome&>(best_) = results[winner];
    best_.objective = objective_of(best_);
    is_concave_ = results[winner].is_concave;
    has_moved_ = has_moved_ || best_.iterations > 0;
    optimizer_.last().extract(winner, best_);
  }
  return solved;
}

void ThetaSearch::refine(double theta) {
  double objectives[Bracket::kCandidates];
  if (bracket_.is_empty()) {
    if (has_tried_ && !optimizer_.has_time(request_)) return;
    Request request = request_;
    request.finds_theta = true;
    solve_some(request, &theta, 1, objectives);
    if (best_.ok && best_.theta > 0) theta = best_.theta;
    if (best_.ok ? best_.theta > 0 && back_away() : failure_ != Status::kBreakdown) return;
  }
  for (int round = 0; round < kMaxRounds && bracket_.propose(theta); ++round) {
    if (!evaluate(bracket_.thetas(), Bracket::kCandidates, objectives)) return;
    if (!best_.ok && failure_ == Status::kNumericalError) return;  // no theta cures a NaN
  }
}

bool ThetaSearch::back_away() {
  const double stalled_at = best_.theta;
  for (const double share : {0.85, 0.6}) {
    if (best_.status != Status::kStalled || !optimizer_.has_time(request_)) break;
    const double theta = share * stalled_at;
    double objective = 0;
    solve_some(request_, &theta, 1, &objective);
  }
  return best_.status != Status::kStalled;
}

void ThetaSearch::settle() {
  if (!best_.ok) return;
  // The best plan may have been stopped early as a loser, whose rival ended worse than it promised.
  if (best_.status == Status::kMaxIterations &&
      best_.iterations < optimizer_.settings().max_iterations) {
    const double theta = best_.theta;
    double objective = 0;
    score_ += kResumeAllowance * std::abs(score_);
    evaluate(&theta, 1, &objective);
  }
  optimizer_.leave_saddle(request_, is_concave_, has_moved_, best_);
  score_ = handicapped(best_.objective, best_.status);
}

}  // namespace d3roc::detail
