// A robot's outline, as circles in its own frame.
#pragma once

#include <vector>

#include "d3roc/fields.hpp"

namespace d3roc::detail {

struct Footprint {
  /// From the field "footprint"; a point without it. `states` are the robot's two coordinates, and
  /// its heading if the footprint turns with it.
  Footprint(FieldReader& fields, const std::vector<int>& states);

  int size() const { return static_cast<int>(circles.size() / 3); }

  std::vector<double> circles;  ///< (size, 3): ahead, to the left and the radius
  double extent = 0;            ///< from the robot's own point
  double thickness = 0;         ///< the largest radius
};

}  // namespace d3roc::detail
