// The extended Kalman filter of a fit, with another run in each lane.
//
// A fit takes every reading and knows each start, so it needs none of the online filter's gates and
// guesses. Apart from rounding, it gives what that filter gives.
#pragma once

#include "boundary/filter_run.hpp"
#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

/// Up to kLanes runs of one model and one set of sensors, whose numbers may differ. It writes the
/// innovations, or with a `lead` the forecasts of the readings.
void filter_in_lanes(detail::FilterRun* runs, int count, const detail::Lead* lead);

}  // namespace d3roc::D3ROC_ISA
