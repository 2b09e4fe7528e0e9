// Repeated points have neighbours at distance zero, and make some nanoflann versions read out of
// bounds. Everything that searches for neighbours goes through here first.
#pragma once

#include "d3roc/divergence.hpp"

namespace d3roc::detail {

/// `points` itself if no row repeats, else a spread copy, kept in `storage`.
Samples without_repeats(Samples points, std::uint64_t seed, std::vector<double>& storage);

}  // namespace d3roc::detail
