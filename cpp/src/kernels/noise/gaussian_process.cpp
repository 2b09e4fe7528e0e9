#include "kernels/noise/gaussian_process.hpp"

#include "kernels/simd/eigen.hpp"
#include "kernels/simd/trigonometry.hpp"

namespace d3roc::D3ROC_ISA {

DirectChannel::DirectChannel(const NoiseChannel* channels, int count) {
  std::size_t centers = 0;
  std::size_t inputs = 0;
  for (const NoiseChannel* channel = channels; channel != channels + count; ++channel) {
    if (channel->spread.weights.size() > centers) centers = channel->spread.weights.size();
    const auto& mean = channel->mean;
    if (mean && mean->weights.size() > centers) centers = mean->weights.size();
    if (channel->inputs.size() > inputs) inputs = channel->inputs.size();
  }
  columns_ = Series<double>(static_cast<int>(inputs) + 3, static_cast<int>(centers));
  slopes_ = Series<double>(2, static_cast<int>(inputs));
}

void DirectChannel::evaluate(const NoiseChannel& channel, const double* point,
                             const ChannelOutput<double>& out) {
  const int inputs = static_cast<int>(channel.inputs.size());
  const double* level_slope = slopes_[0];
  const double* posterior_slope = slopes_[1];
  const bool is_log = channel.link == Link::kLog;
  const Posterior spread = posterior(channel, channel.spread, point, is_log);
  double gain = 1;
  if (is_log) {
    gain = std::exp(spread.level + 0.5 * spread.variance);
    *out.variance = channel.floor + gain;
  } else if (spread.level >= 2 * channel.floor) {
    *out.variance = spread.level;
  } else {
    gain = std::exp(spread.level / channel.floor - 2);
    *out.variance = channel.floor * (1 + gain);
  }
  for (int i = 0; i < inputs; ++i) {
    out.variance_slope[i] = gain * (level_slope[i] + 0.5 * posterior_slope[i]);
  }
  if (!channel.mean) return;

  const Posterior bias = posterior(channel, *channel.mean, point, true);
  *out.mean = bias.level;
  *out.variance += bias.variance;
  for (int i = 0; i < inputs; ++i) {
    out.mean_slope[i] = level_slope[i];
    out.variance_slope[i] += posterior_slope[i];
  }
}

DirectChannel::Posterior DirectChannel::posterior(const NoiseChannel& channel,
                                                  const GaussianProcess& process,
                                                  const double* point, bool with_variance) {
  const int inputs = static_cast<int>(channel.inputs.size());
  const int count = static_cast<int>(process.weights.size());
  for (int i = 0; i < inputs; ++i) slopes_[0][i] = slopes_[1][i] = 0;
  if (count == 0) return {process.offset, process.prior_variance};

  using Column = Eigen::Map<Eigen::ArrayXd>;
  using ConstColumn = Eigen::Map<const Eigen::ArrayXd>;
  Column kernel(columns_[0], count);
  Column back_projected(columns_[1], count);
  Column weighted(columns_[2], count);
  kernel.setZero();
  for (int i = 0; i < inputs; ++i) {
    const double* centers = process.centers.data() + i * count;
    const double rate = 1 / (process.length_scales[i] * process.length_scales[i]);
    Column log_slope(columns_[3 + i], count);
    if (channel.periodic[i] != 0) {
      // Angles are compared by the chord between them.
      for (int j = 0; j < count; ++j) {
        const SinCos<double> gap = sin_cos(centers[j] - point[i]);
        kernel[j] += rate * (gap.cos - 1);
        log_slope[j] = rate * gap.sin;
      }
    } else {
      log_slope = rate * (ConstColumn(centers, count) - point[i]);
      kernel -= (0.5 / rate) * log_slope.square();
    }
  }
  // The floor keeps products of far-away terms from becoming slow subnormal numbers.
  kernel = kernel.max(-200.0).exp();

  double explained = 0;
  back_projected.setZero();
  const int rank = with_variance ? static_cast<int>(process.projection.size()) / count : 0;
  for (int r = 0; r < rank; ++r) {
    const ConstColumn row(process.projection.data() + r * count, count);
    const double projected = (row * kernel).sum();
    explained += projected * projected;
    back_projected += projected * row;
  }
  weighted = kernel * ConstColumn(process.weights.data(), count);
  back_projected *= kernel;
  for (int i = 0; i < inputs; ++i) {
    const Column log_slope(columns_[3 + i], count);
    slopes_[0][i] = (weighted * log_slope).sum();
    slopes_[1][i] = -2 * (back_projected * log_slope).sum();
  }
  return {process.offset + weighted.sum(), max(0.0, process.prior_variance - explained)};
}

}  // namespace d3roc::D3ROC_ISA
