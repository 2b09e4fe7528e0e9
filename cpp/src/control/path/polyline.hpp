// The line that a path's waypoints describe.
#pragma once

#include <vector>

#include "d3roc/path.hpp"

namespace d3roc::detail {

double length_of(const double* vector, std::size_t size);

/// It has no repeated vertices. A `distance` is measured along it, and `progress` along the
/// waypoints as they were given. The two differ once it has been smoothed.
class Polyline {
 public:
  explicit Polyline(const Path& path);

  /// Smooths the steps that a planner's grid has left, if its cells are no larger than this. True
  /// corners stay, and a line without such steps is not changed.
  void smooth_steps(double largest_cell);

  std::size_t dimension() const { return d_; }
  double length() const { return distances_.back(); }
  /// The distance of each vertex.
  const std::vector<double>& vertices() const { return distances_; }
  double at(double distance, std::size_t coordinate) const;
  double speed(double distance) const { return at(distance, d_); }
  double progress(double distance) const { return at(distance, d_ + 1); }
  double distance_of_waypoint(std::size_t index) const;
  /// The unit vector from one distance to another, or zeros.
  void write_direction(double from, double to, double* direction) const;
  /// That of the segment in which a random place most likely lies.
  double typical_spacing() const;

 private:
  using Vector = std::vector<double>;

  std::size_t width() const { return d_ + 2; }
  void add(const double* row);
  double cell_size(double largest) const;
  void smooth_between(std::size_t first, std::size_t last, double cell, Vector& rows) const;

  std::size_t d_;
  Vector distances_;
  Vector rows_;       ///< the coordinates, the speed and the progress
  Vector waypoints_;  ///< the progress of each
};

}  // namespace d3roc::detail
