// Points in a plane, in a k-d tree that can be built again without allocating.
#pragma once

#include <memory>
#include <vector>

namespace d3roc::detail {

class PointCloud {
 public:
  /// From a point of the cloud to the place that was asked about.
  struct Offset {
    double distance;
    double x = 0;  ///< these two are a unit vector, or zero if there is no such point
    double y = 0;
  };

  explicit PointCloud(int capacity);
  ~PointCloud();

  int capacity() const;
  /// (count, 2), as they were given.
  const std::vector<double>& points() const;
  /// Throws std::invalid_argument, and changes nothing, if they are too many or not finite.
  void assign(const double* points, int count);

  /// The distance is `within` if there is none nearer than that.
  Offset nearest(double x, double y, double within) const;
  /// The same among those that lie over 60 degrees from the direction of `first`.
  Offset nearest_elsewhere(double x, double y, double within, const Offset& first) const;

 private:
  class Tree;
  std::unique_ptr<Tree> tree_;
};

}  // namespace d3roc::detail
