// How far a robot at any pose is from a problem's obstacles.
#pragma once

#include <vector>

#include "d3roc/problem.hpp"
#include "functions/points.hpp"
#include "kernels/passes/function_rows.hpp"

namespace d3roc::detail {

class Clearance {
 public:
  Clearance(const Problem& problem, const Layout& layout);

  bool is_empty() const { return points_.empty() && shapes_.empty(); }
  /// Chooses the obstacles in the plane of these states, and returns whether there are any. Circles
  /// and polygons count only `with_shapes`, and then as they are at the end of the horizon.
  bool choose(int x_state, int y_state, bool with_shapes, const double* parameters);
  /// At most `enough`. It is negative inside an obstacle.
  double at(double x, double y, double heading, double enough);

  /// The state that turns a footprint, or -1.
  int heading() const { return heading_; }
  bool has_shapes() const { return !chosen_shapes_.empty(); }
  /// As in PointObstacles. A shape is thick by itself, so it adds only the footprint.
  double thickness() const { return thickness_; }
  double extent() const { return extent_; }

 private:
  struct Shape {
    baseline::FunctionRows<double> rows;
    Footprint footprint;
  };

  int horizon_;
  std::vector<const PointObstacles*> points_;
  std::vector<Shape> shapes_;
  std::vector<double> z_;

  std::vector<const PointObstacles*> chosen_points_;
  std::vector<Shape*> chosen_shapes_;
  const double* parameters_ = nullptr;
  int heading_ = -1;
  double thickness_ = 0;
  double extent_ = 0;
};

/// Calls visit(term, the position of its first parameter) for each cost term and constraint.
template <class Visit>
void for_each_term(const Problem& problem, const Layout& layout, Visit visit) {
  int parameter = layout.model_parameters;
  for (const TapeCost& cost : problem.tape_costs()) parameter += cost.parameters.size();
  for (const std::vector<Term>* terms : {&problem.cost_terms(), &problem.constraint_terms()}) {
    for (const Term& term : *terms) {
      visit(term, parameter);
      parameter += term.parameters().size();
    }
  }
}

}  // namespace d3roc::detail
