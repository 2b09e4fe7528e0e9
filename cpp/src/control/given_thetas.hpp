// Whole solves for values of theta that the caller gives: from a first guess, and off saddles.
#pragma once

#include "control/first_guess.hpp"

namespace d3roc::detail {

class GivenThetas {
 public:
  explicit GivenThetas(Optimizer& optimizer);

  void solve(const Request& request, const double* thetas, int count, Plan* plans);

 private:
  void escape(const Request& request, Solution& plan);
  void retry_breakdowns(const Request& request, const Request* from_hint, const double* thetas,
                        int count, Plan* plans);

  Optimizer& optimizer_;
  FirstGuess first_guess_;
  Solution start_;  ///< that all values of theta share
  Solution plan_;
  Solution alternative_;
};

}  // namespace d3roc::detail
