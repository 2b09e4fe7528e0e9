// The goal and the u_ref of a sum of costs. They do not depend on the order of the sum.
#pragma once

#include <vector>

#include "d3roc/problem.hpp"

namespace d3roc::detail {

/// Each quadratic cost counts by its weight on that entry at the last stage. Tape costs count only
/// if there is no quadratic one. Empty if no cost has a goal.
std::vector<double> combined_goal(const Problem& problem);
/// Likewise, and zero without a quadratic cost.
std::vector<double> combined_u_ref(const Problem& problem);

}  // namespace d3roc::detail
