// The depth to which each circle of a robot's footprint enters the discs around many points. It is
// negative outside. The inputs are the robot's two coordinates, and its heading if that matters.
//
// Each circle has two rows: for its nearest point, and for the nearest in another direction. With
// one alone, a plan in a gap or a corner would bounce from side to side.
#pragma once

#include <memory>

#include "d3roc/function.hpp"
#include "model/footprint.hpp"
#include "model/point_cloud.hpp"

namespace d3roc::detail {

class PointObstacles final : public Function {
 public:
  /// The points that a controller's steps have given. Until then they are the function's own.
  struct Live {
    explicit Live(int capacity) : cloud(capacity) {}

    PointCloud cloud;
    bool is_given = false;
  };

  struct Shape {
    Footprint footprint;
    double radius;  ///< of each point
    int capacity;
    std::shared_ptr<const PointCloud> cloud;
    std::shared_ptr<const Live> live = {};
  };

  PointObstacles(std::vector<int> states, Shape shape);
  /// Null if it is another kind of function.
  static const PointObstacles* of(const Function& function);
  /// A copy that reads these.
  std::shared_ptr<const Function> reading(std::shared_ptr<const Live> live) const;

  int capacity() const { return shape_.capacity; }
  /// The distance at which the largest circle touches a point, and the farthest that any does.
  double thickness() const { return shape_.footprint.thickness + shape_.radius; }
  double extent() const { return shape_.footprint.extent + shape_.radius; }
  /// The least of the rows' negatives, but at most `enough`.
  double clearance(double x, double y, double heading, double enough) const;

  void evaluate(const Batch& batch) const override;
  bool linearize(const Batch& batch) const override;
  bool is_head_on(int stage, const double* parameters, const double* start, const double* point,
                  const double* gradient) const override;

 private:
  const PointCloud& cloud() const;
  void write(const Batch& batch, bool with_slopes) const;

  Shape shape_;
};

}  // namespace d3roc::detail
