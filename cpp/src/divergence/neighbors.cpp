#include "divergence/neighbors.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <nanoflann.hpp>
#include <numeric>

#include "boundary/kernel_table.hpp"
#include "support/parallel.hpp"

namespace d3roc::detail {
namespace {

// A copy in which points that are close in space are close in memory. Queries in this order, and
// a tree built on it, mostly hit the cache.
class Cloud {
 public:
  explicit Cloud(Samples source) : dimension_(source.dimension), order_(source.count) {
    std::iota(order_.begin(), order_.end(), 0);
    arrange(source, order_.begin(), order_.end(), 0);
    points_.reserve(source.count * dimension_);
    for (const std::size_t index : order_) {
      const double* row = source.data + index * dimension_;
      points_.insert(points_.end(), row, row + dimension_);
    }
  }

  const double* point(std::size_t index) const { return &points_[index * dimension_]; }
  std::size_t original_index(std::size_t index) const { return order_[index]; }
  int dimension() const { return static_cast<int>(dimension_); }

  // What nanoflann asks of a data set.
  std::size_t kdtree_get_point_count() const { return order_.size(); }
  double kdtree_get_pt(std::size_t index, std::size_t axis) const { return point(index)[axis]; }
  template <class Box>
  bool kdtree_get_bbox(Box& /*box*/) const {
    return false;
  }

 private:
  using Iterator = std::vector<std::size_t>::iterator;

  void arrange(Samples source, Iterator first, Iterator last, std::size_t axis) {
    if (last - first <= 64) return;
    if (last - first > 100'000) poll_interrupt();
    const auto middle = first + (last - first) / 2;
    std::nth_element(first, middle, last, [&](std::size_t a, std::size_t b) {
      return source.data[a * dimension_ + axis] < source.data[b * dimension_ + axis];
    });
    arrange(source, first, middle, (axis + 1) % dimension_);
    arrange(source, middle, last, (axis + 1) % dimension_);
  }

  std::size_t dimension_;
  std::vector<std::size_t> order_;
  std::vector<double> points_;
};

// A result set for nanoflann. It keeps distances alone, which lets it insert without a branch.
class NearestDistances {
 public:
  using DistanceType = double;
  using IndexType = std::uint32_t;
  using CountType = std::size_t;

  explicit NearestDistances(int k) : sorted_(k) {}
  void clear() { std::fill(sorted_.begin(), sorted_.end(), std::numeric_limits<double>::max()); }

  bool addPoint(double squared, IndexType /*index*/) {
    double below = 0;
    for (double& entry : sorted_) {
      const double old = entry;
      entry = std::min(old, std::max(below, squared));
      below = old;
    }
    return true;
  }
  double worstDist() const { return sorted_.back(); }
  CountType size() const { return sorted_.size(); }
  static bool empty() { return false; }
  static bool full() { return true; }
  static void sort() {}

 private:
  std::vector<double> sorted_;
};

template <int Dimension>
void search_tree(const Cloud& queries, const Cloud& points, int k, int threads, double* out) {
  // nanoflann 1.5.3 to 1.6.1 reads out of bounds on repeated points, so the tree never has any.
  using Metric = nanoflann::L2_Simple_Adaptor<double, Cloud, double, std::uint32_t>;
  constexpr std::size_t kLeafSize = 32;
  const nanoflann::KDTreeSingleIndexAdaptor<Metric, Cloud, Dimension, std::uint32_t> tree(
      points.dimension(), points, nanoflann::KDTreeSingleIndexAdaptorParams(kLeafSize));
  parallel_for(queries.kdtree_get_point_count(), 1024, threads, [&](Range range) {
    NearestDistances nearest(k);
    for (std::size_t i = range.begin; i < range.end; ++i) {
      if (i % 32 == 0) poll_interrupt();
      nearest.clear();
      tree.findNeighbors(nearest, queries.point(i), {});
      out[queries.original_index(i)] = nearest.worstDist();
    }
  });
}

void search_tree(const Cloud& queries, const Cloud& points, int k, int threads, double* out) {
  switch (points.dimension()) {
    case 2: return search_tree<2>(queries, points, k, threads, out);
    case 3: return search_tree<3>(queries, points, k, threads, out);
    case 4: return search_tree<4>(queries, points, k, threads, out);
    default: return search_tree<-1>(queries, points, k, threads, out);
  }
}

// A tree visits a number of points that about doubles with each dimension, at several times the
// cost a point of the vectorised scan.
bool tree_is_faster(Samples points) {
  return static_cast<double>(points.count) >
         150 * kernels().lanes * std::pow(1.7, points.dimension);
}

}  // namespace

SquaredDistances kth_neighbors(Samples p, Samples q, const NeighborSettings& settings) {
  require(std::max(p.count, q.count) <= std::numeric_limits<std::int32_t>::max(),
          "there are too many samples: the limit is 2^31 - 1");
  const auto uses_tree = [&](Samples points) {
    return settings.search == NeighborSearch::kAuto ? tree_is_faster(points)
                                                    : settings.search == NeighborSearch::kTree;
  };
  const Cloud queries(uses_tree(p) || uses_tree(q) ? p : Samples{p.data, 0, p.dimension});
  const auto search = [&](Samples points, int k, bool is_own) {
    std::vector<double> squared(p.count);
    if (!uses_tree(points)) {
      // Pieces of a tenth of a second or so, between which the work can be interrupted.
      const std::size_t fit = (std::size_t{1} << 26) / (points.count * points.dimension);
      parallel_for(
          p.count, kMaxLanes * std::clamp<std::size_t>(fit, 1, 32), settings.threads,
          [&](Range range) { kernels().kth_distances(p, range, points, k, squared.data()); });
    } else if (is_own) {
      search_tree(queries, queries, k, settings.threads, squared.data());
    } else {
      search_tree(queries, Cloud(points), k, settings.threads, squared.data());
    }
    return squared;
  };
  // Each point is its own nearest neighbour.
  return {search(p, settings.k + 1, true),
          q.count > 0 ? search(q, settings.k, false) : std::vector<double>()};
}

}  // namespace d3roc::detail
