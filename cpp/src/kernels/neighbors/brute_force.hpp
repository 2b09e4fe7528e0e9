// Exhaustive neighbour search with one query in each lane.
#pragma once

#include "boundary/kernel_table.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// The k smallest values seen in each lane, kept in order by a branch-free insertion.
class Smallest {
 public:
  explicit Smallest(int k) : k_(k), values_(1, k) {}

  void clear() {
    for (int i = 0; i < k_; ++i) values_[0][i] = kInfinity;
  }

  /// Returns the k-th smallest since `clear`.
  Pack add(const Pack* candidates, std::size_t count) {
    Pack* sorted = values_[0];
    // Candidates that beat the running k-th are queued without a branch, since whether one does
    // is too random to predict.
    for (std::size_t first = 0; first < count; first += kQueue) {
      const std::size_t last = first + kQueue < count ? first + kQueue : count;
      const Pack threshold = sorted[k_ - 1];
      const Pack* queue[kQueue];
      std::size_t queued = 0;
      for (std::size_t j = first; j < last; ++j) {
        queue[queued] = candidates + j;
        queued += any(candidates[j] < threshold) ? 1 : 0;
      }
      for (std::size_t j = 0; j < queued; ++j) insert(sorted, *queue[j]);
    }
    return sorted[k_ - 1];
  }

 private:
  static constexpr std::size_t kQueue = 32;

  D3ROC_INLINE void insert(Pack* sorted, Pack value) const {
    Pack above = sorted[k_ - 1];
    for (int i = k_ - 1; i > 0; --i) {
      const Pack below = sorted[i - 1];
      sorted[i] = min(above, max(below, value));
      above = below;
    }
    sorted[0] = min(above, value);
  }

  int k_;
  Series<Pack> values_;
};

/// Transposes the rows from `first` on into packs. Lanes past `end` repeat the first row.
inline void load_queries(const double* rows, int dimension, std::size_t first, std::size_t end,
                         Pack* packs) {
  for (int i = 0; i < kLanes; ++i) {
    const double* row = rows + (first + i < end ? first + i : first) * dimension;
    for (int d = 0; d < dimension; ++d) set_lane(packs[d], i, row[d]);
  }
}

inline void store_lanes(const Pack& pack, std::size_t first, std::size_t end, double* out) {
  for (int i = 0; i < kLanes && first + i < end; ++i) out[first + i] = lane(pack, i);
}

/// Calls `use(j, squared distance)` for each point, on `Block` points at a time to hide latency.
template <std::size_t Block = 8, class Use>
D3ROC_INLINE void each_distance(const Pack* query, const Samples& points, Use use,
                                std::size_t first = 0) {
  for (; first + Block <= points.count; first += Block) {
    const double* rows = points.data + first * points.dimension;
    Pack sums[Block];
    for (Pack& sum : sums) sum = 0.0;
    for (int d = 0; d < points.dimension; ++d) {
      for (std::size_t j = 0; j < Block; ++j) {
        const Pack gap = query[d] - rows[j * points.dimension + d];
        sums[j] += gap * gap;
      }
    }
    for (std::size_t j = 0; j < Block; ++j) use(first + j, sums[j]);
  }
  if constexpr (Block > 1) each_distance<1>(query, points, use, first);
}

inline void kth_distances(Samples queries, detail::Range range, Samples points, int k,
                          double* out) {
  Series<Pack> query(1, queries.dimension);
  constexpr std::size_t kChunk = 128;  // distances, which then stay in the fastest cache
  Pack distances[kChunk];
  Smallest smallest(k);
  for (std::size_t first = range.begin; first < range.end; first += kLanes) {
    load_queries(queries.data, queries.dimension, first, range.end, query[0]);
    smallest.clear();
    Pack kth = 0.0;
    for (std::size_t done = 0; done < points.count; done += kChunk) {
      const std::size_t left = points.count - done;
      const Samples chunk{points.data + done * points.dimension, left < kChunk ? left : kChunk,
                          points.dimension};
      each_distance(query[0], chunk, [&](std::size_t j, Pack squared) { distances[j] = squared; });
      kth = smallest.add(distances, chunk.count);
    }
    store_lanes(kth, first, range.end, out);
  }
}

/// Neighbouring windows share all but one state, so each window's distances are the last one's
/// plus the state that enters and minus the one that leaves.
inline void window_kth_distances(const detail::Windows& windows, detail::Range range, int k,
                                 double* out) {
  constexpr int kRestartEvery = 64;  // windows, which bounds the rounding that the sums collect
  const auto repeats = static_cast<std::size_t>(windows.repeats);
  Series<Pack> query(1, windows.dimension);
  Series<Pack> storage(1, windows.repeats);
  Pack* distances = storage[0];
  Smallest smallest(k);
  const auto find_kth = [&] {
    smallest.clear();
    return smallest.add(distances, repeats);
  };
  for (std::size_t first = range.begin; first < range.end; first += kLanes) {
    const auto accumulate = [&](int state, double sign) {
      const double* rows = windows.residuals + state * repeats * windows.dimension;
      load_queries(rows, windows.dimension, first, range.end, query[0]);
      each_distance(query[0], {rows, repeats, windows.dimension},
                    [&](std::size_t j, Pack squared) { distances[j] += sign * squared; });
    };
    Pack peak = 0.0;
    for (int window = 0; window + windows.width <= windows.states; ++window) {
      Pack kth = 0.0;
      if (window % kRestartEvery != 0) {
        accumulate(window - 1, -1);
        accumulate(window + windows.width - 1, 1);
        kth = find_kth();
      }
      // Also restart once far louder states have left: subtracting them cancelled the digits.
      if (any(kth <= 1e-4 * peak)) {
        for (std::size_t j = 0; j < repeats; ++j) distances[j] = 0.0;
        for (int i = 0; i < windows.width; ++i) accumulate(window + i, 1);
        peak = kth = find_kth();
      }
      peak = max(kth, peak);
      store_lanes(kth, first, range.end, out + window * repeats);
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
