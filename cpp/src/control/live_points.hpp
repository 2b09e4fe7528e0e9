// The points that a controller's steps give to its point obstacles.
//
// A problem is immutable and may be shared. So the controller solves a copy of it, whose point
// obstacles read from here.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "d3roc/problem.hpp"
#include "functions/points.hpp"

namespace d3roc::detail {

class LivePoints {
 public:
  explicit LivePoints(const Problem& problem);

  /// The one to solve.
  const Problem& problem() const { return copy_ ? *copy_ : original_; }
  /// Throws std::invalid_argument, and changes nothing, if the problem cannot take them.
  void assign(const double* points, int count);
  void forget();
  /// Nothing if none have been given. This allocates.
  std::optional<std::vector<double>> given() const;
  /// A problem without point obstacles drops them.
  void restore(const std::optional<std::vector<double>>& points);

 private:
  const Problem& original_;
  std::optional<Problem> copy_;
  std::shared_ptr<PointObstacles::Live> live_;
};

}  // namespace d3roc::detail
