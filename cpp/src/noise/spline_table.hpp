#pragma once

#include "d3roc/noise.hpp"

namespace d3roc::detail {

/// Empty if the channel has more than two inputs, or would need too many knots.
SplineTable tabulate(const NoiseChannel& channel);

}  // namespace d3roc::detail
