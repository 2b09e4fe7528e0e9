#include "model/footprint.hpp"

#include <algorithm>
#include <cmath>
#include <set>

#include "support/checks.hpp"

namespace d3roc::detail {

Footprint::Footprint(FieldReader& fields, const std::vector<int>& states)
    : circles(fields.numbers("footprint")) {
  if (circles.empty()) circles.resize(3);
  require(circles.size() % 3 == 0 && circles.size() <= 3000,
          "a footprint needs three numbers for each of at most 1000 circles");
  require_finite(circles.data(), circles.size(), "footprint");
  bool turns = false;
  for (std::size_t at = 0; at < circles.size(); at += 3) {
    turns = turns || circles[at] != 0 || circles[at + 1] != 0;
    require(circles[at + 2] >= 0, "a footprint's radii must not be negative");
    thickness = std::max(circles[at + 2], thickness);
    extent = std::max(std::hypot(circles[at], circles[at + 1]) + circles[at + 2], extent);
  }
  require((states.size() == 3 || (states.size() == 2 && !turns)) &&
              std::set(states.begin(), states.end()).size() == states.size(),
          "an obstacle needs two states for the position, and a third for a footprint's heading");
}

}  // namespace d3roc::detail
