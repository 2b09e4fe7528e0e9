// The boundary between portable code and the kernels, which are compiled once for each
// instruction set. No Eigen type crosses it.
#pragma once

#include <cstddef>

#include "d3roc/divergence.hpp"
#include "d3roc/noise.hpp"
#include "support/range.hpp"

namespace d3roc::detail {

class Engine;
class SingleEngine;
struct FilterRun;
struct Lead;
struct Setup;

constexpr int kMaxLanes = 8;

struct Windows {
  const double* residuals;
  int states;
  int repeats;
  int dimension;
  int width;
};

/// The most doubles that a kernel takes from a column at once, on any instruction set.
constexpr int kWidestPiece = 4;
constexpr int kColumnsAtOnce = 4;

/// A matrix, column after column. Its last piece must be there to read, in each column.
struct Columns {
  double* entries;
  int rows;
  int count;
  int stride;
};

/// Of a product a b. `b_step` lies between the rows of b, and `depth` is their number.
struct Factors {
  const double* a;
  int a_stride;
  const double* b;
  int b_stride;
  int b_step;
  int depth;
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
  /// The target may be b. `scratch` holds kColumnsAtOnce columns of whole pieces.
  void (*multiply_columns)(const Columns& target, const Factors&, double* scratch);
  /// image = M along, and M gains factor image along'. Both are written in whole pieces.
  void (*reflect_columns)(const Columns& matrix, const double* along, double factor, double* image);
  /// Up to `lanes` runs. Without a lead it writes their innovations.
  void (*filter_in_lanes)(FilterRun* runs, int count, const Lead* lead);
};

const KernelTable& kernels();

}  // namespace d3roc::detail
