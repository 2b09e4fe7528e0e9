// Distances to the k-th neighbour, by k-d tree or by brute force.
#pragma once

#include "d3roc/divergence.hpp"

namespace d3roc::detail {

struct SquaredDistances {
  std::vector<double> own;    ///< to the k-th neighbour among the other points of p
  std::vector<double> cross;  ///< to the k-th neighbour in q; empty if q is
};

/// Neither set may hold a point twice.
SquaredDistances kth_neighbors(Samples p, Samples q, const NeighborSettings& settings);

}  // namespace d3roc::detail
