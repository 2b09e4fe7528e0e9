// The boundary between portable code and the kernels, which are compiled once for each
// instruction set. No Eigen type crosses it.
#pragma once

#include <cstddef>

#include "boundary/engine.hpp"
#include "d3roc/divergence.hpp"
#include "support/range.hpp"

namespace d3roc::detail {

struct Windows {
  const double* residuals;
  int states;
  int repeats;
  int dimension;
  int width;
};

struct KernelTable {
  const char* name;
  int lanes;
  SingleEngine* (*new_single_engine)(const Setup&);
  Engine* (*new_lane_engine)(const Setup&);
  /// The squared distance from each query in the range to its k-th nearest point.
  void (*kth_distances)(Samples queries, Range, Samples points, int k, double* out);
  /// The same within every window, into out (windows, repeats).
  void (*window_kth_distances)(const Windows&, Range, int k, double* out);
  void (*evaluate_noise)(const Noise&, const double* z, std::size_t count, int width, double* mean,
                         double* variance);
};

const KernelTable& kernels();

}  // namespace d3roc::detail
