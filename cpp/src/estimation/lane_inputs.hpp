// A system and a log, made ready for the filter in the SIMD lanes.
#pragma once

#include <memory>
#include <vector>

#include "boundary/filter_run.hpp"
#include "boundary/integrator.hpp"
#include "estimation/aligned_log.hpp"

namespace d3roc::detail {

/// That filter needs a start, noise of one size, and sensors that are not exact.
bool fits_lanes(const AlignedLog& log);
/// Whether two logs that fit can share the lanes.
bool share_lanes(const AlignedLog& one, const AlignedLog& other);

class LaneInputs {
 public:
  /// It borrows the log.
  explicit LaneInputs(const AlignedLog& log);

  FilterRun make_run(double* values, double* deviations) const;

 private:
  const AlignedLog& log_;
  Layout layout_;
  std::unique_ptr<Integrator> integrator_;
  std::vector<double> noise_root_;
};

}  // namespace d3roc::detail
