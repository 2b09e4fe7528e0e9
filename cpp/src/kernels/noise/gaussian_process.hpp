// A noise channel, straight from its Gaussian processes; vectorised over the centres.
#pragma once

#include "d3roc/noise.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// Where a channel writes. The slopes have one entry for each of its inputs.
template <class T>
struct ChannelOutput {
  T* variance;
  T* variance_slope;
  T* mean;
  T* mean_slope;
};

class DirectChannel {
 public:
  /// Points that are evaluated together share each load of a projection, which overflows the cache.
  static constexpr int kBatch = 4;

  /// Has room for any of the channels.
  DirectChannel(const NoiseChannel* channels, int count);
  /// `points` has up to kBatch rows of the channel's own inputs, and `out` gets a row for each.
  void evaluate(const NoiseChannel& channel, const double* points, int count,
                const ChannelOutput<double>& out);
  /// Several times as fast, without the variance.
  double mean_at(const NoiseChannel& channel, const double* point);

 private:
  /// At one point.
  struct Posterior {
    double level = 0;
    double variance = 0;
    Series<double> slopes;   ///< of the level, and of the variance
    Series<double> columns;  ///< the kernel, its image under P' P, and the slopes of its logarithm
  };

  static void find_level(const NoiseChannel& channel, const GaussianProcess& process,
                         const double* point, Posterior& posterior);
  void find_posteriors(const NoiseChannel& channel, const GaussianProcess& process,
                       const double* points, int count, bool with_variance);
  template <int Rows, int Points>
  void explain(const GaussianProcess& process);

  Posterior at_[kBatch];
  bool is_triangular_ = true;  ///< row i of each projection starts with i zeros
};

}  // namespace d3roc::D3ROC_ISA
