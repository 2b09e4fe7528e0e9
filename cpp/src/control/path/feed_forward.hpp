// The states and the controls that a model needs at each step of a path, within its limits.
#pragma once

#include <vector>

#include "control/path/timetable.hpp"

namespace d3roc::detail {

/// The model's (x, u) at each row. Where the commands would exceed their limits, it first slows the
/// timetable down.
std::vector<double> feed_forward(const Problem& problem, const Itinerary& itinerary,
                                 Timetable& table);

}  // namespace d3roc::detail
