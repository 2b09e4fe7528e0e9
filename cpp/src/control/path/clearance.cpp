#include "control/path/clearance.hpp"

#include <algorithm>

namespace d3roc::detail {

Clearance::Clearance(const Problem& problem, const Layout& layout) : horizon_(problem.horizon()) {
  for_each_term(problem, layout, [&](const Term& term, int parameter) {
    const Function& function = term.function();
    if (term.role() != Term::Role::kPenalty && term.role() != Term::Role::kBound) return;
    if (const PointObstacles* own = PointObstacles::of(function)) points_.push_back(own);
    if (function.tag() != "polygon" && (function.tag() != "ball" || function.inputs().size() != 2))
      return;
    if (function.inputs()[0] == function.inputs()[1]) return;
    FieldReader fields(function.fields(), function.tag());
    shapes_.push_back({{term, layout, 0, parameter}, {fields, function.inputs()}});
  });
  z_.resize(shapes_.empty() ? 0 : layout.states);
  chosen_points_.reserve(points_.size());
  chosen_shapes_.reserve(shapes_.size());
}

bool Clearance::choose(int x_state, int y_state, bool with_shapes, const double* parameters) {
  parameters_ = parameters;
  chosen_points_.clear();
  chosen_shapes_.clear();
  heading_ = -1;
  thickness_ = extent_ = 0;
  const auto takes = [&](const Function& function, double thickness, double extent) {
    const std::vector<int>& inputs = function.inputs();
    if (inputs[0] != x_state || inputs[1] != y_state) return false;
    if (inputs.size() > 2) heading_ = inputs[2];
    thickness_ = std::max(thickness, thickness_);
    extent_ = std::max(extent, extent_);
    return true;
  };
  for (const PointObstacles* each : points_) {
    if (takes(*each, each->thickness(), each->extent())) chosen_points_.push_back(each);
  }
  for (Shape& each : shapes_) {
    if (with_shapes &&
        takes(each.rows.term().function(), each.footprint.thickness, each.footprint.extent))
      chosen_shapes_.push_back(&each);
  }
  return !chosen_points_.empty() || has_shapes();
}

double Clearance::at(double x, double y, double heading, double enough) {
  for (const PointObstacles* each : chosen_points_) enough = each->clearance(x, y, heading, enough);
  const double pose[] = {x, y, heading};
  for (Shape* each : chosen_shapes_) {
    baseline::FunctionRows<double>& rows = each->rows;
    for (int j = 0; j < rows.width(); ++j) z_[rows.slot(j)] = pose[j];
    rows.put(0, horizon_, z_.data());
    rows.linearize(1, parameters_);  // which gives the true distance for a cost too
    for (int row = 0; row < rows.rows(); ++row) enough = std::min(-rows.value(0, row), enough);
  }
  return enough;
}

}  // namespace d3roc::detail
