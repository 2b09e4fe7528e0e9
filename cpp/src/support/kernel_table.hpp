// The boundary between portable code and the kernels, which are compiled once for each
// instruction set. No Eigen type crosses it.
#pragma once

#include <cstddef>

#include "d3roc/divergence.hpp"
#include "d3roc/solver.hpp"

namespace d3roc::detail {

constexpr int kMaxLanes = 8;

class Engine {
 public:
  Engine();
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  virtual ~Engine();

  virtual int width() const = 0;
  virtual void solve(const Start& start, const double* thetas, int count, Outcome* outcomes) = 0;
  virtual void extract(int lane, Plan& plan) const = 0;
  virtual bool roll_out(const Start& start) = 0;
  /// `expansion` comes already sized.
  virtual void expand(const Start& start, double theta, Expansion& expansion) = 0;
  virtual void repeat_backward_pass(int times) = 0;
};

/// Rows [begin, end) of a set of queries.
struct Range {
  std::size_t begin;
  std::size_t end;
};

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
  Engine* (*new_single_engine)(const Problem&, const SolverSettings&);
  Engine* (*new_lane_engine)(const Problem&, const SolverSettings&);
  /// The squared distance from each query in the range to its k-th nearest point.
  void (*kth_distances)(Samples queries, Range, Samples points, int k, double* out);
  /// The same within every window, into out (windows, repeats).
  void (*window_kth_distances)(const Windows&, Range, int k, double* out);
  void (*evaluate_noise)(const Noise&, const double* z, std::size_t count, int width, double* mean,
                         double* variance);
};

const KernelTable& kernels();

}  // namespace d3roc::detail
