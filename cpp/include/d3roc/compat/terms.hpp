// The closed set of costs and constraints that earlier releases had. A Problem turns each into a
// Term. New programs need none of this.
#pragma once

#include <mutex>
#include <string>
#include <variant>
#include <vector>

#include "d3roc/term.hpp"

namespace d3roc {

/// weight / 2 times the squared distance by which one state leaves [lower, upper].
struct StateLimit {
  int state = 0;
  double lower = 0;
  double upper = 0;
  double weight = 0;
};

/// weight / 2 times the squared depth to which the given states enter a ball.
struct Obstacle {
  std::vector<int> states;
  std::vector<double> center;  ///< (states), or a path (horizon + 1, states)
  double radius = 0;
  double weight = 0;
};

struct Cost {
  std::vector<QuadraticCost> quadratics = {};
  std::vector<StateLimit> limits = {};
  std::vector<Obstacle> obstacles = {};
  std::vector<TapeCost> tapes = {};
  std::vector<ChangeCost> changes = {};
};

/// A StateLimit that may differ from stage to stage.
struct StageLimit {
  int state = 0;
  std::vector<double> lower;  ///< (1), (horizon) or (horizon + 1); the last is held
  std::vector<double> upper;
  double weight = 0;
  /// With a name, a side is a parameter of the problem, which each step may give anew. Its one
  /// number here must be finite, and is the default.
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

/// General constraints. Each tape takes (x, u, parameters, multipliers), where u is the control
/// that acts at the stage. One that reads u does not apply at the end.
struct TapeConstraint {
  int rows = 0;
  Tape value;      ///< (rows)
  Tape jacobian;   ///< (rows, n + m)
  Tape curvature;  ///< (n + m, n + m): the Hessian of multipliers' h
  bool only_at_end = false;
  Parameters parameters = {};
};

struct Constraint {
  /// The weights of limits and obstacles play no part here.
  std::variant<StateLimit, Obstacle, TapeConstraint> term;
  /// With which it must hold at each stage, from 0.5 up. Zero binds the nominal trajectory alone.
  double probability = 0;
};

/// h = 0, for the nominal trajectory. It takes no probability and no margin.
struct Equality {
  TapeConstraint h;
};

/// A Constraint of any kind, for `Problem::with_requirements`.
struct Requirement {
  std::variant<StateLimit, Obstacle, TapeConstraint, StageLimit, Polygon, Equality> term;
  double probability = 0;
};

struct ProblemOptions {
  std::vector<Constraint> constraints = {};
  /// (m): the most that a command may differ from the one before it. Empty means no limit.
  std::vector<double> du_max = {};
  /// A command acts this many steps after it was sent.
  int delay_steps = 0;
};

namespace detail {

/// A problem's terms in these types. They are worked out when a getter first asks for them.
struct ReleasedTerms {
  std::once_flag is_made;
  Cost cost;
  RegionCosts region_costs;
  std::vector<Requirement> requirements;
  std::vector<Constraint> constraints;
};

}  // namespace detail
}  // namespace d3roc
