// A record of the solver's iterations.
#pragma once

#include <cstdint>

namespace d3roc {

/// What the solver resorted to on its way to an iterate.
enum class Safeguard : std::uint8_t {
  kNone,
  kFirstGuess,      ///< the solve starts from a guess of the solver's own
  kPerturbation,    ///< it starts beside a plan that may be stuck
  kRegularization,  ///< the step was damped, after a failed line search or a singular Hessian
  kCurvature,       ///< the dynamics' curvature was measured, since the solve crawled
  kBesideKink,      ///< derivatives were taken beside the trajectory, since on it they overflow
};

/// One iterate of one solve.
struct Iteration {
  int solve = 0;      ///< counts the solves of one step
  int iteration = 0;  ///< zero is the start
  double objective = 0;
  double theta = 0;
  double step_length = 0;  ///< zero at the start, and where the line search failed
  double regularization = 0;
  double violation = 0;  ///< as in Outcome
  Safeguard safeguard = Safeguard::kNone;
};

}  // namespace d3roc
