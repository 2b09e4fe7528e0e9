// A path to follow, as a controller's reference.
#pragma once

#include <cstdint>
#include <vector>

#include "d3roc/problem.hpp"

namespace d3roc {

/// Straight lines between waypoints. Time is counted in steps.
struct Path {
  std::vector<int> states;        ///< the d coordinates
  std::vector<double> waypoints;  ///< (count, d); they may repeat
  std::vector<double> speeds;     ///< distance in a step: one for all, or one for each waypoint
  int heading = -1;               ///< the state that points along the first two coordinates, if any
  bool is_closed = false;         ///< it leads back to its start, and is driven lap after lap
  /// The most by which the speed falls in a step. Zero stops from the top speed within one horizon.
  double braking = 0;
};

/// A path, with the states and the controls that a model needs on it at each step. Making one
/// allocates, and using it does not. It is immutable, and serves any problem with that model.
///
/// Progress is the distance along the path. On a closed one it counts on from lap to lap.
class Route {
 public:
  /// A state or a control that the path leaves open stays at the cost's goal or u_ref. If the
  /// system has a saturation or rate limits, the speed falls in bends that would need too much.
  Route(const Problem& problem, const Path& path);

  double length() const { return distances_.back(); }
  /// Equal for equal paths, and never zero.
  std::uint64_t id() const { return id_; }
  bool fits(const Problem& problem) const;
  /// (n): the state at its start.
  const double* start() const { return rows_.data(); }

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
  struct Nearest;
  struct Moment {
    double laps;
    int step;
    double share;
  };

  int last() const { return static_cast<int>(distances_.size()) - 1; }
  const double* row(int index) const;
  double time_at(double progress) const;
  double progress_at(double time) const;
  Moment moment_at(double time) const;
  Nearest nearest_on(double step, const double* x) const;

  std::vector<int> states_;
  int heading_;
  bool is_closed_;
  bool has_direction_ = false;
  int n_;
  int m_;
  int horizon_;
  std::uint64_t id_;
  std::vector<double> distances_;  ///< at each step
  std::vector<double> rows_;       ///< (x, u) at each step
};

}  // namespace d3roc
