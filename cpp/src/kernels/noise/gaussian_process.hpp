// A noise channel at one point, straight from its Gaussian processes; vectorised over the centres.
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
  /// Has room for any of the channels.
  DirectChannel(const NoiseChannel* channels, int count);
  /// `point` holds the channel's own inputs, in its order.
  void evaluate(const NoiseChannel& channel, const double* point, const ChannelOutput<double>& out);

 private:
  struct Posterior {
    double level;
    double variance;
  };

  /// Leaves the slopes of the level and the variance in `slopes_`.
  Posterior posterior(const NoiseChannel& channel, const GaussianProcess& process,
                      const double* point, bool with_variance);

  Series<double> columns_;
  Series<double> slopes_;
};

}  // namespace d3roc::D3ROC_ISA
