// The inputs of one control step.
#pragma once

namespace d3roc {

class Route;

/// What a step may be given. The pointers are borrowed for the call, and all but `x` may be null.
struct StepInputs {
  const double* x = nullptr;            ///< (n)
  const double* reference = nullptr;    ///< (horizon + 1, n), in place of the cost's goal
  const double* u_reference = nullptr;  ///< (horizon, m), in place of the cost's u_ref
  const double* applied = nullptr;      ///< (m): the command sent last, if not the last plan's
  const double* parameters = nullptr;   ///< (horizon + 1, Problem::parameters().size())
};

/// All that `step_from` may be given. It has either `measurement` or `x`.
struct Observation : StepInputs {
  const double* measurement = nullptr;  ///< (k); NaN for a sensor with nothing new
  const double* covariance = nullptr;   ///< (n, n): of the error in `x`; null if there is none
  const Route* route = nullptr;         ///< to follow, in place of `reference`
  double elapsed = 1;                   ///< the time since the last step, in steps
  /// One for each constraint: the standard deviations by which this step tightens it. With NaN or
  /// null it is tightened as the settings say. An equality takes no margin.
  const double* margins = nullptr;
  /// (k) each: the standard deviation of this measurement's readings, and their ages in steps. With
  /// NaN or null they are the system's. A reading older than `System::longest_latency` is not used.
  const double* sigmas = nullptr;
  const double* latencies = nullptr;
  /// (point_count, 2), for the problem's functions of the kind "points". They are copied, and hold
  /// until others are given. To give none, pass a count of zero with any pointer but null.
  const double* points = nullptr;
  int point_count = 0;
};

}  // namespace d3roc
