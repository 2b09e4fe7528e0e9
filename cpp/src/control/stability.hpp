// Whether the closed loop is stable near the end of its reference.
#pragma once

#include "control/optimizer.hpp"

namespace d3roc::detail {

/// See Controller::closed_loop_radius. `reference` is the one that the plan was made with, or null.
double closed_loop_radius(const Problem& problem, const Plan& plan, const double* reference);

}  // namespace d3roc::detail
