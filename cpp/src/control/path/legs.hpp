// The parts of a path between which the robot stops, to reverse or to turn on the spot.
#pragma once

#include <vector>

#include "control/path/mobility.hpp"

namespace d3roc::detail {

struct Leg {
  double from;  ///< as distances along the line
  double to;
  bool is_backward = false;
};

struct Legs {
  /// `headings` is empty, or has one for each waypoint with NaN for none.
  Legs(const Path& path, const std::vector<double>& headings, const Polyline& line,
       const Mobility& mobility);

  std::vector<Leg> all;  ///< at least one
  bool ends_at_rest;     ///< else it goes on into the next lap
};

}  // namespace d3roc::detail
