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

using Point = std::array<double, 2>;

// What nanoflann asks of a data set.
struct SortedPoints {
  std::size_t kdtree_get_point_count() const { return points.size(); }
  double kdtree_get_pt(std::size_t index, std::size_t axis) const { return points[index][axis]; }
  template <class Box>
  bool kdtree_get_bbox(Box& /*box*/) const {
    return false;
  }

  std::vector<Point> points;
};

namespace {

using Offset = PointCloud::Offset;

constexpr std::size_t kLeafSize = 24;
constexpr int kMostDepth = 40;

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
    // Written once, so that no step waits for the operating system to hand out the pages.
    given.resize(std::size_t{2} * most);
    given.clear();
    sorted_.points.resize(most);
    // A split adds two parts, each of a node and up to four that cut its cell down.
    nodes_.resize(std::size_t{10} * most_splits() + 5);
    index_.vAcc_.resize(most);
    std::iota(index_.vAcc_.begin(), index_.vAcc_.end(), 0);
  }

  void build() {
    sorted_.points.resize(given.size() / 2);
    for (std::size_t i = 0; i < sorted_.points.size(); ++i)
      sorted_.points[i] = {given[2 * i], given[2 * i + 1]};
    nodes_.clear();
    spare_splits_ = most_splits();
    index_.size_ = sorted_.points.size();
    if (index_.size_ == 0) return;
    index_.root_bbox_ = box_of(0, index_.size_);
    index_.root_node_ = divide(0, index_.size_, 0, index_.root_bbox_, index_.root_bbox_);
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
  using Metric = nanoflann::L2_Simple_Adaptor<double, SortedPoints, double, std::uint32_t>;
  using Index = nanoflann::KDTreeSingleIndexAdaptor<Metric, SortedPoints, 2, std::uint32_t>;

  using Box = Index::BoundingBox;
  using Node = Index::Node;

  int most_splits() const { return capacity / 12; }

  Box box_of(std::size_t first, std::size_t end) const {
    Point low = sorted_.points[first];
    Point high = low;
    for (std::size_t i = first; i < end; ++i) {
      for (int j = 0; j < 2; ++j) {
        low[j] = std::min(low[j], sorted_.points[i][j]);
        high[j] = std::max(high[j], sorted_.points[i][j]);
      }
    }
    return {{{low[0], high[0]}, {low[1], high[1]}}};
  }

  Node* add(Node* below, Node* above, int axis, double below_to, double above_from) {
    Node& node = nodes_.emplace_back();
    node.child1 = below;
    node.child2 = above;
    node.node_type.sub = {axis, below_to, above_from};
    return &node;
  }

  // `box` is the points' own, and `cell` what a search knows of it from the nodes above.
  Node* divide(std::size_t first, std::size_t end, int depth, const Box& box, Box cell) {
    const int axis = box[1].high - box[1].low > box[0].high - box[0].low ? 1 : 0;
    const double size = box[axis].high - box[axis].low;
    // Points along a wall leave most of their cell empty, which nanoflann would not see. So a split
    // with nothing on one side cuts that part off, and a search from there is several times faster.
    const Box wide = cell;
    for (int j = 0; j < 2; ++j) {
      if (box[j].low - cell[j].low > size / 2) cell[j].low = box[j].low;
      if (cell[j].high - box[j].high > size / 2) cell[j].high = box[j].high;
    }
    Node* node = split(first, end, depth, axis, box[axis].low / 2 + box[axis].high / 2, cell);
    for (int j = 0; j < 2; ++j) {
      if (cell[j].low > wide[j].low) node = add(&empty_, node, j, cell[j].low, cell[j].low);
      if (cell[j].high < wide[j].high) node = add(node, &empty_, j, cell[j].high, cell[j].high);
    }
    return node;
  }

  Node* split(std::size_t first, std::size_t end, int depth, int axis, double cut,
              const Box& cell) {
    std::size_t middle = first;
    if (end - first > kLeafSize && depth < kMostDepth && spare_splits_ > 0) {
      // Without a branch, which the order of a map's points would defeat.
      Point* const points = sorted_.points.data();
      for (std::size_t i = first; i < end; ++i) {
        const bool is_below = points[i][axis] < cut;
        std::swap(points[i], points[middle]);
        middle += is_below ? 1 : 0;
      }
    }
    if (middle == first || middle == end) {
      Node& leaf = nodes_.emplace_back(empty_);
      leaf.node_type.lr = {first, end};
      return &leaf;
    }
    --spare_splits_;
    const Box below = box_of(first, middle);
    const Box above = box_of(middle, end);
    Box cells[] = {cell, cell};
    cells[0][axis].high = below[axis].high;
    cells[1][axis].low = above[axis].low;
    Node* const lower = divide(first, middle, depth + 1, below, cells[0]);
    return add(lower, divide(middle, end, depth + 1, above, cells[1]), axis, below[axis].high,
               above[axis].low);
  }

  SortedPoints sorted_;
  std::vector<Node> nodes_;
  Node empty_ = {};
  int spare_splits_ = 0;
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
