// The inverse of `chance_margin`.
#pragma once

namespace d3roc::detail {

/// With which every distribution within `kl_bound` of a Gaussian keeps to a limit that the Gaussian
/// clears by this many standard deviations.
double least_probability(double clearance, double kl_bound);

}  // namespace d3roc::detail
