#include "control/theta_search.hpp"

#include <algorithm>
#include <cmath>

#include "support/numbers.hpp"

namespace d3roc::detail {

double theta_scale(double kl_bound, double risk) {
  const double theta = 10 * std::sqrt(kl_bound) / std::abs(risk);
  return theta < 1e200 ? theta : 0;
}

ThetaSearch::ThetaSearch(Optimizer& optimizer)
    : optimizer_(optimizer), best_(make_solution(optimizer.problem())) {}

void ThetaSearch::restart(const Request& request) {
  request_ = request;
  clear(best_);
  failure_ = Status::kConverged;
  has_found_theta_ = false;
}

double ThetaSearch::adopt_neutral() {
  best_.fallback = Fallback::kNone;
  if (!best_.ok) {
    failure_ = Status::kNumericalError;
    return 0;
  }
  if (request_.search.kl_bound > 0) {
    best_.objective = kInfinity;
    return theta_scale(request_.search.kl_bound, best_.risk);
  }
  if (optimizer_.seeks_quiet() && !optimizer_.has_constant_noise_along(best_) &&
      optimizer_.has_time(request_)) {
    const double neutral = 0;
    Result result;
    optimizer_.solve_some(following(request_, best_), &neutral, 1, &result);
    if (result.ok) keep(result, 0);
  }
  return 0;
}

bool ThetaSearch::evaluate(const double* thetas, int count, double* objectives) {
  std::fill_n(objectives, count, kInfinity);
  for (int done = 0; done < count && optimizer_.has_time(request_);) {
    Result results[kMaxLanes];
    const int solved = optimizer_.solve_some(from_best(), thetas + done, count - done, results);
    for (int i = 0; i < solved; ++i) {
      if (results[i].ok) objectives[done + i] = objective_of(results[i], request_.search.kl_bound);
      if (!results[i].ok) failure_ = results[i].status;
    }
    double* const least = std::min_element(objectives + done, objectives + done + solved);
    const auto lane = static_cast<int>(least - objectives - done);
    if (results[lane].ok && (!best_.ok || *least < best_.objective)) keep(results[lane], lane);
    done += solved;
  }
  return !optimizer_.was_cut_short();
}

void ThetaSearch::find_theta(double theta) {
  const bool is_robust = best_.ok && best_.theta > 0;
  Request request = from_best();
  request.search.finds_theta = true;
  Result result;
  optimizer_.solve_some(request, is_robust ? &best_.theta : &theta, 1, &result);
  if (!result.ok) {
    failure_ = result.status;
  } else if (!is_robust || best_.status != Status::kConverged ||
             result.status == Status::kConverged) {
    keep(result, 0);
    has_found_theta_ = result.status == Status::kConverged;
  }
}

Request ThetaSearch::from_best() const {
  Request request = best_.ok ? following(request_, best_) : request_;
  request.search.objective_to_beat = best_.objective;
  return request;
}

// A solve carries on from the best plan, whose iterations went into it too.
void ThetaSearch::keep(const Result& result, int lane) {
  const int iterations = std::max(result.iterations, best_.iterations);
  optimizer_.write(result, lane, request_.search.kl_bound, best_);
  best_.iterations = iterations;
  has_found_theta_ = false;
}

}  // namespace d3roc::detail
