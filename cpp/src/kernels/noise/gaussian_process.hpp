// A noise channel, straight from its Gaussian processes; vectorised over the centres.
#pragma once

#include <vector>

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

  /// Has room for any of the channels. With `stages`, each of those remembers the kernel of each
  /// mean, so that the variance does not repeat what a rollout has found; up to a limit of memory.
  DirectChannel(const NoiseChannel* channels, int count, int stages = 0);
  /// `points` has up to kBatch rows of the channel's own inputs, from this stage on, and `out` gets
  /// a row for each.
  void evaluate(const NoiseChannel& channel, const double* points, int count,
                const ChannelOutput<double>& out, int stage = 0);
  /// Several times as fast, without the variance.
  double mean_at(const NoiseChannel& channel, const double* point, int stage);

 private:
  static constexpr int kSlopesTogether = 3;
  /// Small beside the limit of one call, whose estimate leaves it out.
  static constexpr std::size_t kMostRememberedBytes = std::size_t{64} << 20;

  /// At one point.
  struct Posterior {
    const GaussianProcess* process = nullptr;
    double level = 0;
    double variance = 0;
    Series<double> point;
    Series<double> slopes;   ///< of the level and of the variance, and 1 / length^2
    Series<double> columns;  ///< the kernel, its image under P' P, and the sines of angles' gaps
  };

  /// One that is no angle.
  struct Input {
    const double* centers;
    double own;
    double factor;  ///< of its squared gap
  };

  Posterior* for_mean(const NoiseChannel& channel, int stage) {
    return &posteriors_[stages_ == 0 ? 0 : kBatch + (&channel - channels_) * stages_ + stage];
  }
  void find_level(const NoiseChannel& channel, const GaussianProcess& process, const double* point,
                  Posterior& posterior);
  void find_posteriors(const NoiseChannel& channel, const GaussianProcess& process,
                       const double* points, int count, bool with_variance, Posterior* at);
  /// By the inputs from `first` on, as many as go together.
  static void find_slopes(const NoiseChannel& channel, const GaussianProcess& process,
                          const double* point, int first, Posterior& posterior);
  template <int Rows, int Points>
  void explain(const GaussianProcess& process, Posterior* at) const;

  const NoiseChannel* channels_;
  int stages_;
  std::vector<Posterior> posteriors_;  ///< a batch, and then those that are remembered
  Series<Input> plain_;
  bool is_triangular_ = true;  ///< row i of each projection starts with i zeros
};

}  // namespace d3roc::D3ROC_ISA
