#include "d3roc/divergence.hpp"

#include <cmath>
#include <string>

#include "boundary/kernel_table.hpp"
#include "divergence/neighbors.hpp"
#include "divergence/ties.hpp"
#include "support/parallel.hpp"

namespace d3roc {
namespace {

using detail::require;

void require_samples(Samples points, int needed, int k, const char* name) {
  require(k >= 1, "k must be at least 1");
  require(points.dimension >= 1, std::string(name) + " must have at least one coordinate");
  require(points.count >= static_cast<std::size_t>(needed),
          std::string(name) + " has too few samples: k = " + std::to_string(k) + " needs " +
              std::to_string(needed) + ", and it has " + std::to_string(points.count));
  detail::require_finite(points.data, points.count * points.dimension, name);
}

// The paper's estimator, from squared distances.
double estimate(const double* own, const double* cross, std::size_t p_count, std::size_t q_count,
                int dimension) {
  double sum = 0;
  for (std::size_t i = 0; i < p_count; ++i) sum += std::log(cross[i] / own[i]);
  require(std::isfinite(sum),
          "a neighbour distance is zero or overflows: use a larger k if p and q share points, and "
          "rescale them if their size is extreme");
  const auto count = static_cast<double>(p_count);
  return 0.5 * dimension * sum / count + std::log(static_cast<double>(q_count) / (count - 1));
}

bool column_equals(Samples points, int column, double value) {
  for (std::size_t i = 0; i < points.count; ++i) {
    if (points.data[i * points.dimension + column] != value) return false;
  }
  return true;
}

Samples keep_columns(Samples points, const std::vector<int>& columns,
                     std::vector<double>& storage) {
  if (static_cast<int>(columns.size()) == points.dimension) return points;
  for (std::size_t i = 0; i < points.count; ++i) {
    for (const int column : columns) storage.push_back(points.data[i * points.dimension + column]);
  }
  return {storage.data(), points.count, static_cast<int>(columns.size())};
}

}  // namespace

double knn_divergence(Samples p, Samples q, const NeighborSettings& settings) {
  require_samples(p, settings.k + 1, settings.k, "p");
  require_samples(q, settings.k, settings.k, "q");
  require(p.dimension == q.dimension, "p and q must have the same number of coordinates");
  std::vector<int> varying;
  for (int d = 0; d < p.dimension; ++d) {
    if (!column_equals(p, d, p.data[d]) || !column_equals(q, d, p.data[d])) varying.push_back(d);
  }
  if (varying.empty()) return 0;

  std::vector<double> storage[4];
  p = detail::without_repeats(keep_columns(p, varying, storage[0]), 1, storage[1]);
  q = detail::without_repeats(keep_columns(q, varying, storage[2]), 2, storage[3]);
  const detail::SquaredDistances squared = detail::kth_neighbors(p, q, settings);
  return estimate(squared.own.data(), squared.cross.data(), p.count, q.count, p.dimension);
}

std::vector<double> log_neighbor_distances(Samples points, const NeighborSettings& settings) {
  require_samples(points, settings.k + 1, settings.k, "points");
  std::vector<double> storage;
  points = detail::without_repeats(points, 1, storage);
  std::vector<double> distances = detail::kth_neighbors(points, {}, settings).own;
  for (double& distance : distances) distance = 0.5 * std::log(distance);
  return distances;
}

std::vector<double> window_divergences(const double* residuals, int states, int repeats,
                                       int dimension, int width, const double* references,
                                       int draws, const NeighborSettings& settings) {
  require(width >= 1 && width <= states, "the window is wider than the data");
  const auto count = static_cast<std::size_t>(repeats);
  const int joint = width * dimension;
  const std::size_t windows = states - width + 1;
  require_samples({residuals, count, dimension * states}, settings.k + 1, settings.k, "data");
  require_samples({references, static_cast<std::size_t>(draws), joint}, settings.k, settings.k,
                  "draws");

  const detail::KernelTable& kernels = detail::kernels();
  std::vector<double> own(windows * count);
  detail::parallel_for(count, 64, settings.threads, [&](detail::Range range) {
    kernels.window_kth_distances({residuals, states, repeats, dimension, width}, range,
                                 settings.k + 1, own.data());
  });

  std::vector<double> divergences(windows);
  detail::parallel_for(windows, 8, settings.threads, [&](detail::Range range) {
    std::vector<double> joined(count * joint);
    std::vector<double> cross(count);
    for (std::size_t window = range.begin; window < range.end; ++window) {
      double* next = joined.data();
      for (std::size_t i = 0; i < count; ++i) {
        for (std::size_t state = window; state < window + width; ++state) {
          for (int d = 0; d < dimension; ++d)
            *next++ = residuals[(state * count + i) * dimension + d];
        }
      }
      const Samples drawn{references + window * draws * joint, static_cast<std::size_t>(draws),
                          joint};
      kernels.kth_distances({joined.data(), count, joint}, {0, count}, drawn, settings.k,
                            cross.data());
      divergences[window] = estimate(&own[window * count], cross.data(), count, drawn.count, joint);
    }
  });
  return divergences;
}

}  // namespace d3roc
