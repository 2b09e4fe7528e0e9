// The states and the controls with which a model makes a given move, by Levenberg-Marquardt.
#pragma once

#include <vector>

#include "d3roc/path.hpp"
#include "kernels/model/dynamics.hpp"
#include "model/linear_system.hpp"

namespace d3roc::detail {

/// (x, u): the cost's goal, and the nominal command.
std::vector<double> nominal_point(const Problem& problem);

/// A point is the model's own (x, u). Both searches start from it, and change it as little as they
/// can.
class Trim {
 public:
  /// `heading` is the path's, or -1 if that has no direction.
  Trim(const Problem& problem, const std::vector<int>& coordinates, int heading);

  /// Steady motion: the coordinates and the heading change by `move` (n) in a step, and the other
  /// states stay. The coordinates are kept. The heading may leave `bearing`, as in a side slip.
  /// Returns by how much it misses that.
  double hold_steady(const double* move, double bearing, double* point);
  /// Changes only the controls, so that the step ends nearest to `next` (n).
  void steer_to(const double* next, double* point);
  void step(const double* point, double* next) { dynamics_.step(point, 0, next); }

 private:
  double minimize(double* point);
  double find_errors(const double* point);
  void write_normal_equations(const double* point, double damping);

  System bare_;  ///< without actuators and delays
  Layout layout_;
  baseline::Dynamics<double> dynamics_;
  int heading_;
  std::vector<double> steady_weights_;

  // The search in progress. It has either a move or a next state.
  const double* move_ = nullptr;
  const double* next_ = nullptr;
  double bearing_ = 0;
  double stiffness_ = 0;  ///< with which the heading keeps to that

  std::vector<bool> is_coordinate_;
  std::vector<double> scales_;  ///< the most that each entry of a point has ever moved the errors
  std::vector<double> errors_;
  std::vector<double> jacobians_;
  std::vector<double> slopes_;
  std::vector<double> step_;
  std::vector<double> trial_;
  LinearSystem system_;
};

}  // namespace d3roc::detail
