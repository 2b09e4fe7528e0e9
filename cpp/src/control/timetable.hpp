// Where on a path a robot should be at each step, and which way it should go.
#pragma once

#include <vector>

#include "d3roc/path.hpp"

namespace d3roc::detail {

/// It has at least two rows. On a closed path the last is the first again, a lap later.
struct Timetable {
  /// Throws std::invalid_argument if the path does not fit the problem.
  Timetable(const Problem& problem, const Path& path);
  /// Slower than `faster`, by this factor at each of its rows, and gently so.
  Timetable(const Problem& problem, const Path& path, const Timetable& faster,
            const std::vector<double>& factors);

  std::vector<double> distances;
  std::vector<double> points;  ///< (rows, d)
  /// (rows, d): the move in the step that follows, with the kinks at waypoints smoothed out.
  std::vector<double> moves;
  std::vector<double> headings;  ///< of those, without jumps; empty if there is no direction
};

}  // namespace d3roc::detail
