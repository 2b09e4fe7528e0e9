// Where on a path a robot should be at each step, and which way it should face.
#pragma once

#include <vector>

#include "control/path/legs.hpp"

namespace d3roc::detail {

/// All that a timetable is made from. Throws std::invalid_argument if the path does not fit.
struct Itinerary {
  Itinerary(const Problem& problem, const Path& given, const std::vector<double>& given_headings);

  const Path& path;
  const std::vector<double>& headings;
  int horizon;
  Polyline line;
  Mobility mobility;
  Legs legs;
};

/// It has at least two rows. On a closed path the last is the first again, a lap later.
struct Timetable {
  explicit Timetable(const Itinerary& itinerary);
  /// Slower than `faster`, by this factor at each of its rows, and gently so.
  Timetable(const Itinerary& itinerary, const Timetable& faster,
            const std::vector<double>& factors);

  int last() const { return static_cast<int>(distances.size()) - 1; }
  bool is_stop(int row) const;

  std::vector<double> distances;
  std::vector<double> points;  ///< (rows, d)
  /// (rows, d): the move in the step that follows, with the kinks at waypoints smoothed out.
  std::vector<double> moves;
  std::vector<double> headings;  ///< without jumps; empty if there is no direction
  std::vector<double> turns;     ///< in the step that follows
  std::vector<int> stops;        ///< the rows at which one leg or turn on the spot meets the next
};

}  // namespace d3roc::detail
