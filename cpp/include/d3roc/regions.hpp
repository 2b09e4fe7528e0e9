// Limits for each stage, and polygons. They serve as costs and as constraints.
#pragma once

#include <string>
#include <vector>

namespace d3roc {

/// A StateLimit that may differ from stage to stage.
struct StageLimit {
  int state = 0;
  std::vector<double> lower;  ///< (1), (horizon) or (horizon + 1); the last is held
  std::vector<double> upper;
  double weight = 0;
  /// With a name, a side is a parameter of the problem, which each step may give anew. Its one
  /// number here must be finite, and is the usual value.
  std::string lower_name = {};
  std::string upper_name = {};
};

/// A convex polygon in a plane, which the robot's footprint must not enter. As a cost: weight / 2
/// times the squared depth of each circle of that.
struct Polygon {
  /// The robot's two coordinates, and its heading unless all circles lie at its origin.
  std::vector<int> states;
  int corner_count = 0;         ///< one makes a circle
  std::vector<double> corners;  ///< (corner_count, 2) in order, or that for each of horizon + 1
  double radius = 0;            ///< by which the polygon is grown
  /// (circles, 3): ahead, to the left and the radius. Empty means a point.
  std::vector<double> footprint = {};
  double weight = 0;
};

/// Terms of a cost, beside those of `Cost`.
struct RegionCosts {
  std::vector<StageLimit> limits = {};
  std::vector<Polygon> polygons = {};
};

}  // namespace d3roc
