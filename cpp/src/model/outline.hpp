// The corners of convex polygons, as users give them.
#pragma once

#include <vector>

namespace d3roc::detail {

/// Makes each outline of `count` corners run anticlockwise. Throws std::invalid_argument, naming a
/// corner, for one that is not convex.
void orient_outlines(std::vector<double>& corners, int count);

}  // namespace d3roc::detail
