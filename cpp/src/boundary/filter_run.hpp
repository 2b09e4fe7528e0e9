// One system on one stretch of a log, as the filter in the SIMD lanes takes it. All is borrowed.
#pragma once

#include <cstddef>

#include "boundary/layout.hpp"

namespace d3roc::detail {

/// Rows are predicted from every `stride`th row's belief, `ahead` or more rows on.
struct Lead {
  std::size_t ahead = 1;
  std::size_t stride = 1;
};

struct FilterRun {
  const System* system;  ///< its sensors are less than a step late
  const Layout* layout;
  const Model* stepper;      ///< the system's model, or the integrator of an implicit one
  const double* noise_root;  ///< (c, c): of the covariance of w

  std::size_t rows;
  const double* measurements;      ///< (rows, k)
  const double* controls;          ///< (rows, m)
  const double* parameters;        ///< (rows, .), or null for the model's own
  const double* sigmas;            ///< (rows, k), or null. None is zero.
  const double* start;             ///< (n)
  const double* start_covariance;  ///< (n, n), and diagonal

  // (rows, k) each. Only what has a value is written.
  double* values;
  double* deviations;  ///< may be null
  /// If it is false afterwards, the results must not be used.
  bool is_finite = true;
};

/// Of the offsets at a start: they may have drifted for this many steps.
inline constexpr double kStepsOfDrift = 100;

}  // namespace d3roc::detail
