#include "model/point_cloud.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <nanoflann.hpp>
#include <numeric>
#include <stdexcept>
#include <string>

#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

using Point = std::array<double, 2>;
using Offset = PointCloud::Offset;

constexpr std::size_t kLeafSize = 32;
constexpr int kMostDepth = 40;

// What nanoflann asks of a data set.
struct Sorted {
  std::size_t kdtree_get_point_count() const { return points.size(); }
  double kdtree_get_pt(std::size_t index, std::size_t axis) const { return points[index][axis]; }
  template <class Box>
  bool kdtree_get_bbox(Box& /*box*/) const {
    return false;
  }

  std::vector<Point> points;
};

// A result set for nanoflann. A `shunned` direction of zero excludes nothing.
struct NearestPoint {
  using DistanceType = double;
  using IndexType = std::uint32_t;

  bool addPoint(double square, IndexType index) {
    const double along =
        (place[0] - points[index][0]) * shunned.x + (place[1] - points[index][1]) * shunned.y;
    if (square >= least || (along > 0 && 4 * along * along > square)) return true;
    least = square;
    found = &points[index];
    return true;
  }
  double worstDist() const { return least; }
  static bool full() { return true; }
  static void sort() {}

  const Point* points;
  Point place;
  Offset shunned;
  double least;
  const Point* found = nullptr;
};

}  // namespace

// nanoflann searches it. Its own way of building allocates, so the nodes are filled in here.
class PointCloud::Tree {
 public:
  explicit Tree(int most)
      : capacity(most),
        index_(2, sorted_,
               {kLeafSize, nanoflann::KDTreeSingleIndexAdaptorFlags::SkipInitialBuildIndex}) {
    given.reserve(std::size_t{2} * most);
    sorted_.points.reserve(most);
    nodes_.reserve(most / 4 + 1);
    index_.vAcc_.resize(most);
    std::iota(index_.vAcc_.begin(), index_.vAcc_.end(), 0);
  }

  void build() {
    sorted_.points.resize(given.size() / 2);
    for (std::size_t i = 0; i < sorted_.points.size(); ++i)
      sorted_.points[i] = {given[2 * i], given[2 * i + 1]};
    nodes_.clear();
    index_.size_ = sorted_.points.size();
    if (index_.size_ == 0) return;
    index_.root_node_ = &nodes_.emplace_back();
    divide(*index_.root_node_, 0, index_.size_, 0, index_.root_bbox_);
  }

  Offset search(const Point& place, double within, const Offset& shunned) const {
    NearestPoint result{sorted_.points.data(), place, shunned, within * within};
    if (index_.size_ > 0 && std::isfinite(place[0] + place[1]))
      index_.findNeighbors(result, place.data());
    if (!result.found) return {within};
    const double distance = std::sqrt(result.least);
    // At the very point every direction leads out: this takes the first axis.
    if (distance == 0) return {0, 1, 0};
    return {distance, (place[0] - (*result.found)[0]) / distance,
            (place[1] - (*result.found)[1]) / distance};
  }

  int capacity;
  std::vector<double> given;

 private:
  using Metric = nanoflann::L2_Simple_Adaptor<double, Sorted, double, std::uint32_t>;
  using Index = nanoflann::KDTreeSingleIndexAdaptor<Metric, Sorted, 2, std::uint32_t>;

  // Halves the longer side of the points' box, which it writes.
  void divide(Index::Node& node, std::size_t first, std::size_t end, int depth,
              Index::BoundingBox& box) {
    Point* const points = sorted_.points.data();
    Point low = points[first];
    Point high = low;
    for (std::size_t i = first; i < end; ++i) {
      for (int j = 0; j < 2; ++j) {
        low[j] = std::min(low[j], points[i][j]);
        high[j] = std::max(high[j], points[i][j]);
      }
    }
    for (int j = 0; j < 2; ++j) box[j] = {low[j], high[j]};
    const int axis = high[1] - low[1] > high[0] - low[0] ? 1 : 0;
    const double cut = low[axis] / 2 + high[axis] / 2;
    if (end - first <= kLeafSize || depth == kMostDepth || !(cut > low[axis]) ||
        nodes_.size() + 2 > nodes_.capacity()) {
      node.node_type.lr = {first, end};
      node.child1 = node.child2 = nullptr;
      return;
    }
    // Without a branch, which the order of a map's points would defeat.
    std::size_t middle = first;
    for (std::size_t i = first; i < end; ++i) {
      const Point own = points[i];
      const bool is_below = points[i][axis] < cut;
      points[i] = points[middle];
      points[middle] = own;
      middle += is_below ? 1 : 0;
    }
    node.child1 = &nodes_.emplace_back();
    node.child2 = &nodes_.emplace_back();
    Index::BoundingBox below;
    Index::BoundingBox above;
    divide(*node.child1, first, middle, depth + 1, below);
    divide(*node.child2, middle, end, depth + 1, above);
    node.node_type.sub = {axis, below[axis].high, above[axis].low};
  }

  Sorted sorted_;
  std::vector<Index::Node> nodes_;
  Index index_;
};

PointCloud::PointCloud(int capacity) : tree_(std::make_unique<Tree>(capacity)) {}
PointCloud::~PointCloud() = default;

int PointCloud::capacity() const { return tree_->capacity; }
const std::vector<double>& PointCloud::points() const { return tree_->given; }

void PointCloud::assign(const double* points, int count) {
  require(count >= 0, "the count of points must not be negative");
  if (count > capacity()) {
    throw std::invalid_argument("there are " + std::to_string(count) +
                                " points, but the point obstacles have a capacity of " +
                                std::to_string(capacity()) +
                                ": thin the points out, or raise the capacity");
  }
  const std::size_t size = std::size_t{2} * count;
  std::vector<double>& given = tree_->given;
  if (std::equal(points, points + size, given.begin(), given.end())) return;
  require_finite(points, size, "points");
  given.assign(points, points + size);
  tree_->build();
}

Offset PointCloud::nearest(double x, double y, double within) const {
  return tree_->search({x, y}, within, {0});
}

Offset PointCloud::nearest_elsewhere(double x, double y, double within, const Offset& first) const {
  return tree_->search({x, y}, within, first);
}

}  // namespace d3roc::detail
