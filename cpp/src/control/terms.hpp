// Checks of a problem's costs and constraints.
#pragma once

#include "d3roc/constraint.hpp"

namespace d3roc::detail {

/// They fill in what was left out, and throw std::invalid_argument for what does not fit.
void complete(Cost& cost, int n, int m, int horizon);
void complete(RegionCosts& costs, int n, int m, int horizon);
void complete(Requirement& requirement, int n, int m, int horizon);

}  // namespace d3roc::detail
