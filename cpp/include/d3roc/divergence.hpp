// Nearest-neighbour estimates of KL divergence (Wang, Kulkarni and Verdu, 2009).
// The functions are thread-safe, and their results do not depend on `threads`.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace d3roc {

/// A borrowed (count, dimension) array.
struct Samples {
  const double* data = nullptr;
  std::size_t count = 0;
  int dimension = 0;
};

enum class NeighborSearch : std::uint8_t { kAuto, kTree, kBruteForce };

struct NeighborSettings {
  int k = 10;
  NeighborSearch search = NeighborSearch::kAuto;
  int threads = 0;  ///< 0: all cores
};

/// The paper's estimate of D(p || q). It can be negative. Repeated points are first spread over
/// their quantisation cell; coordinates that are one constant in both sets are left out.
double knn_divergence(Samples p, Samples q, const NeighborSettings& settings = {});

/// For each point, the logarithm of the distance to its k-th neighbour among the others.
std::vector<double> log_neighbor_distances(Samples points, const NeighborSettings& settings = {});

/// Algorithm 2's inner loop. `residuals` is (states, repeats, dimension); window j joins states j
/// to j + width - 1, and is compared with the j-th of `references`, which is
/// (windows, draws, width * dimension). The residuals must be free of ties.
std::vector<double> window_divergences(const double* residuals, int states, int repeats,
                                       int dimension, int width, const double* references,
                                       int draws, const NeighborSettings& settings = {});

/// A copy in which each value that repeats within its column is moved uniformly within the
/// column's resolution, the median gap between its distinct values. Deterministic.
std::vector<double> spread_ties(Samples points, std::uint64_t seed = 0);

}  // namespace d3roc
