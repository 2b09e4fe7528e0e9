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
  // Four rows at a time, so that the kernel is loaded and the sum is stored a quarter as often.
  const double* rows = process.projection.data();
  int r = 0;
  for (; r + 4 <= rank; r += 4, rows += 4 * count) {
    using Piece = Eigen::Array<double, 2 * kLanes, 1>;
    const auto piece = [&](int row, int at) {
      return Eigen::Map<const Piece>(rows + row * count + at);
    };
    Piece sums[4] = {Piece::Zero(), Piece::Zero(), Piece::Zero(), Piece::Zero()};
    int at = 0;
    for (; at + 2 * kLanes <= count; at += 2 * kLanes) {
      const Piece near = kernel.segment<2 * kLanes>(at);
      for (int i = 0; i < 4; ++i) sums[i] += piece(i, at) * near;
    }
    double projected[4];
    for (int i = 0; i < 4; ++i) {
      projected[i] = sums[i].sum();
      for (int j = at; j < count; ++j) projected[i] += rows[i * count + j] * kernel[j];
      explained += projected[i] * projected[i];
    }
    const auto row = [&](int i) { return projected[i] * ConstColumn(rows + i * count, count); };
    back_projected += row(0) + row(1) + row(2) + row(3);
  }
  for (; r < rank; ++r, rows += count) {
    const double projected = (ConstColumn(rows, count) * kernel).sum();
    explained += projected * projected;
    back_projected += projected * ConstColumn(rows, count);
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
