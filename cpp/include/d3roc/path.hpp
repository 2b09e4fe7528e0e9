// A path to follow, as a controller's reference.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "d3roc/problem.hpp"

namespace d3roc {

namespace detail {
class Course;
}

/// Straight lines between waypoints, with the steps of a planner's grid smoothed out. The robot
/// stops at each cusp. Time is counted in steps.
struct Path {
  std::vector<int> states;        ///< the d coordinates
  std::vector<double> waypoints;  ///< (count, d); they may repeat
  std::vector<double> speeds;     ///< distance in a step: one for all, or one for each waypoint
  int heading = -1;               ///< the state that points along the first two coordinates, if any
  bool is_closed = false;         ///< it leads back to its start, and is driven lap after lap
  /// The most by which the speed falls in a step. Zero stops from the top speed within one
  /// horizon, or as soon as the problem's limits allow.
  double braking = 0;
};

/// A path, with the states and the controls that a model needs on it at each step. Making one
/// allocates, and using it does not. It is immutable, and serves any problem with that model.
///
/// Progress is the distance along the path. On a closed one it counts on from lap to lap.
class Route {
 public:
  /// A state or a control that the path leaves open stays at the cost's goal or u_ref. The speed
  /// falls in bends whose commands would exceed the problem's limits.
  Route(const Problem& problem, const Path& path);
  /// With the way that the robot faces at each waypoint, or NaN. A robot that cannot move sideways
  /// takes from them where it reverses, and the heading that it ends with.
  static Route with_headings(const Problem& problem, const Path& path,
                             const std::vector<double>& headings);

  double length() const;
  /// Equal for equal paths, and never zero.
  std::uint64_t id() const;
  bool fits(const Problem& problem) const;
  /// (n): the state at its start.
  const double* start() const;

  /// The progress of a robot at x (n) that has not been on this path yet.
  double find(const double* x) const;
  /// That of one which was at `progress`, `elapsed` steps ago. It moves by at most twice what the
  /// path's speed covers in that time. Within one horizon of the end it no longer waits for the
  /// robot.
  double follow(double progress, const double* x, double elapsed = 1) const;
  /// Writes (stages + 1, n) and (stages, m) from there on, for a robot at x. The last may be null.
  void write_references(const Problem& problem, double progress, const double* x, int stages,
                        double* reference, double* u_reference) const;

 private:
  friend class detail::Course;

  Route() = default;

  std::shared_ptr<const detail::Course> course_;
};

}  // namespace d3roc
