#include "kernels/noise/gaussian_process.hpp"

#include "kernels/simd/exponential.hpp"

namespace d3roc::D3ROC_ISA {
namespace {

/// Reads and writes a pack of entries, or one, from `index` on.
template <class T>
struct At {
  D3ROC_INLINE T operator()(const double* values) const {
    T value;
    std::memcpy(static_cast<void*>(&value), values + index, sizeof value);
    return value;
  }
  D3ROC_INLINE void set(double* values, const T& value) const {
    if constexpr (kIsPack<T>) {
      typedef Doubles Unaligned __attribute__((aligned(8)));
      *reinterpret_cast<Unaligned*>(values + index) = value.values;
    } else {
      values[index] = value;
    }
  }
  std::ptrdiff_t index;
};

template <class Body>
D3ROC_INLINE void each_center(std::ptrdiff_t count, Body body) {
  std::ptrdiff_t index = 0;
#pragma GCC unroll 2
  for (; index + kLanes <= count; index += kLanes) body(At<Pack>{index});
  for (; index < count; ++index) body(At<double>{index});
}

/// Over the centres.
struct Sum {
  D3ROC_INLINE void operator+=(const Pack& term) { lanes += term; }
  D3ROC_INLINE void operator+=(double term) { rest += term; }
  D3ROC_INLINE double value() const {
    const double* entries = reinterpret_cast<const double*>(&lanes.values);
    Piece sum = load_piece(entries);
    if constexpr (kLanes > kPiece) sum += load_piece(entries + kPiece);
    return total(sum) + rest;
  }
  Pack lanes = -0.0;
  double rest = -0.0;
};

/// Adds rows' rows kernel to `back_projected`, and returns the square of rows kernel. Several rows
/// share each load of the kernel and each store, and are still in the cache for their second use.
template <int Rows>
D3ROC_INLINE double project(const double* rows, std::ptrdiff_t count, const double* kernel,
                            double* back_projected) {
  Sum sums[Rows];
  each_center(count, [&](auto at) D3ROC_INLINED {
    for (int i = 0; i < Rows; ++i) sums[i] += at(rows + i * count) * at(kernel);
  });
  double projected[Rows];
  double square = 0;
  for (int i = 0; i < Rows; ++i) {
    projected[i] = sums[i].value();
    square += projected[i] * projected[i];
  }
  each_center(count, [&](auto at) D3ROC_INLINED {
    auto sum = at(back_projected);
    for (int i = 0; i < Rows; ++i) sum += projected[i] * at(rows + i * count);
    at.set(back_projected, sum);
  });
  return square;
}

}  // namespace

DirectChannel::DirectChannel(const NoiseChannel* channels, int count) {
  std::size_t centers = 0;
  std::size_t inputs = 0;
  for (const NoiseChannel* channel = channels; channel != channels + count; ++channel) {
    if (channel->spread.weights.size() > centers) centers = channel->spread.weights.size();
    const auto& mean = channel->mean;
    if (mean && mean->weights.size() > centers) centers = mean->weights.size();
    if (channel->inputs.size() > inputs) inputs = channel->inputs.size();
  }
  columns_ = Series<double>(static_cast<int>(inputs) + 2, padded(static_cast<int>(centers)));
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

  double* const kernel = columns_[0];  // at first its logarithm
  double* const back_projected = columns_[1];
  for (int i = 0; i < inputs; ++i) {
    const double* centers = process.centers.data() + i * count;
    const double rate = 1 / (process.length_scales[i] * process.length_scales[i]);
    const double own = point[i];
    const double* before = i == 0 ? nullptr : kernel;
    double* const log_slope = columns_[2 + i];
    const auto add = [&](auto at, auto exponent, auto slope) D3ROC_INLINED {
      at.set(kernel, before ? at(before) + exponent : exponent);
      at.set(log_slope, slope);
    };
    if (channel.periodic[i] != 0) {
      // Angles are compared by the chord between them.
      each_center(count, [&](auto at) D3ROC_INLINED {
        const auto gap = sin_cos(at(centers) - own);
        add(at, rate * (gap.cos - 1.0), rate * gap.sin);
      });
    } else {
      each_center(count, [&](auto at) D3ROC_INLINED {
        const auto gap = at(centers) - own;
        add(at, (rate * gap) * (-0.5 * gap), rate * gap);
      });
    }
  }
  const double* weights = process.weights.data();
  Sum level;
  each_center(count, [&](auto at) D3ROC_INLINED {
    // The floor keeps products of far-away terms from becoming slow subnormal numbers.
    const auto similarity = bounded_exp(max(-200.0, inputs > 0 ? at(kernel) : 0.0));
    at.set(kernel, similarity);
    at.set(back_projected, 0.0);
    level += similarity * at(weights);
  });

  double explained = 0;
  const double* rows = process.projection.data();
  int left = with_variance ? static_cast<int>(process.projection.size()) / count : 0;
  for (; left >= 8; left -= 8, rows += 8 * count)
    explained += project<8>(rows, count, kernel, back_projected);
  for (; left >= 3; left -= 3, rows += 3 * count)
    explained += project<3>(rows, count, kernel, back_projected);
  for (; left > 0; --left, rows += count)
    explained += project<1>(rows, count, kernel, back_projected);

  for (int i = 0; i < inputs; ++i) {
    const double* log_slope = columns_[2 + i];
    Sum of_level;
    Sum of_explained;
    each_center(count, [&](auto at) D3ROC_INLINED {
      const auto slope = at(kernel) * at(log_slope);
      of_level += slope * at(weights);
      of_explained += slope * at(back_projected);
    });
    slopes_[0][i] = of_level.value();
    slopes_[1][i] = -2 * of_explained.value();
  }
  return {process.offset + level.value(), max(0.0, process.prior_variance - explained)};
}

}  // namespace d3roc::D3ROC_ISA
