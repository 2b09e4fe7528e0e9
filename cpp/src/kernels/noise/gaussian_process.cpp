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
D3ROC_INLINE void each_center(std::ptrdiff_t count, Body body, std::ptrdiff_t index = 0) {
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

/// With R a few rows of a projection, each point's image gains R' R kernel, and its variance loses
/// the square of R kernel. The rows are zero before `first`.
template <int Rows, int Points, class Posterior>
D3ROC_INLINE void project(const double* rows, std::ptrdiff_t first, std::ptrdiff_t count,
                          Posterior* points) {
  const double* kernels[Points];
  double* images[Points];
  for (int p = 0; p < Points; ++p) {
    kernels[p] = points[p].columns[0];
    images[p] = points[p].columns[1];
  }
  Sum sums[Points][Rows];
  const auto forward = [&](auto at) D3ROC_INLINED {
    for (int p = 0; p < Points; ++p) {
      for (int i = 0; i < Rows; ++i) sums[p][i] += at(rows + i * count) * at(kernels[p]);
    }
  };
  each_center(count, forward, first);
  double projected[Points][Rows];
  for (int p = 0; p < Points; ++p) {
    for (int i = 0; i < Rows; ++i) {
      projected[p][i] = sums[p][i].value();
      points[p].variance -= projected[p][i] * projected[p][i];
    }
  }
  const auto back = [&](auto at) D3ROC_INLINED {
    decltype(at(rows)) entries[Rows];
    for (int i = 0; i < Rows; ++i) entries[i] = at(rows + i * count);
    for (int p = 0; p < Points; ++p) {
      auto sum = at(images[p]);
      for (int i = 0; i < Rows; ++i) sum += projected[p][i] * entries[i];
      at.set(images[p], sum);
    }
  };
  each_center(count, back, first);
}

bool is_triangular(const GaussianProcess& process) {
  const std::size_t count = process.weights.size();
  for (std::size_t row = 0; row * count < process.projection.size(); ++row) {
    if (row >= count) return false;
    for (std::size_t i = 0; i < row; ++i) {
      if (process.projection[row * count + i] != 0) return false;
    }
  }
  return true;
}

}  // namespace

DirectChannel::DirectChannel(const NoiseChannel* channels, int count) {
  std::size_t centers = 0;
  std::size_t inputs = 0;
  for (const NoiseChannel* channel = channels; channel != channels + count; ++channel) {
    const auto& mean = channel->mean;
    for (const auto* process : {&channel->spread, mean ? &*mean : nullptr}) {
      if (!process) continue;
      if (process->weights.size() > centers) centers = process->weights.size();
      is_triangular_ = is_triangular_ && is_triangular(*process);
    }
    if (channel->inputs.size() > inputs) inputs = channel->inputs.size();
  }
  for (Posterior& at : at_) {
    at.columns =
        Series<double>::unset(static_cast<int>(inputs) + 2, padded(static_cast<int>(centers)));
    at.slopes = Series<double>(2, static_cast<int>(inputs));
  }
}

void DirectChannel::evaluate(const NoiseChannel& channel, const double* points, int count,
                             const ChannelOutput<double>& out) {
  const int inputs = static_cast<int>(channel.inputs.size());
  const bool is_log = channel.link == Link::kLog;
  find_posteriors(channel, channel.spread, points, count, is_log);
  for (int p = 0; p < count; ++p) {
    const Posterior& spread = at_[p];
    double gain = 1;
    if (is_log) {
      gain = std::exp(spread.level + 0.5 * spread.variance);
      out.variance[p] = channel.floor + gain;
    } else if (spread.level >= 2 * channel.floor) {
      out.variance[p] = spread.level;
    } else {
      gain = std::exp(spread.level / channel.floor - 2);
      out.variance[p] = channel.floor * (1 + gain);
    }
    for (int i = 0; i < inputs; ++i)
      out.variance_slope[p * inputs + i] = gain * (spread.slopes[0][i] + 0.5 * spread.slopes[1][i]);
  }
  if (!channel.mean) return;

  find_posteriors(channel, *channel.mean, points, count, true);
  for (int p = 0; p < count; ++p) {
    const Posterior& bias = at_[p];
    out.mean[p] = bias.level;
    out.variance[p] += bias.variance;
    for (int i = 0; i < inputs; ++i) {
      out.mean_slope[p * inputs + i] = bias.slopes[0][i];
      out.variance_slope[p * inputs + i] += bias.slopes[1][i];
    }
  }
}

double DirectChannel::mean_at(const NoiseChannel& channel, const double* point) {
  if (!channel.mean) return 0;
  find_level(channel, *channel.mean, point, at_[0]);
  return at_[0].level;
}

void DirectChannel::find_level(const NoiseChannel& channel, const GaussianProcess& process,
                               const double* point, Posterior& posterior) {
  const int inputs = static_cast<int>(channel.inputs.size());
  const int count = static_cast<int>(process.weights.size());
  double* const kernel = posterior.columns[0];  // at first its logarithm
  double* const image = posterior.columns[1];
  for (int i = 0; i < inputs && count > 0; ++i) {
    const double* centers = process.centers.data() + i * count;
    const double rate = 1 / (process.length_scales[i] * process.length_scales[i]);
    const double own = point[i];
    const double* before = i == 0 ? nullptr : kernel;
    double* const log_slope = posterior.columns[2 + i];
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
    const auto similarity = bounded_exp(max(-200.0, at(kernel)));
    at.set(kernel, similarity);
    at.set(image, 0.0);
    level += similarity * at(weights);
  });
  posterior.level = process.offset + level.value();
  posterior.variance = process.prior_variance;
}

template <int Rows, int Points>
void DirectChannel::explain(const GaussianProcess& process) {
  const auto count = static_cast<std::ptrdiff_t>(process.weights.size());
  const auto rank = static_cast<std::ptrdiff_t>(process.projection.size()) / count;
  const double* rows = process.projection.data();
  const auto first = [&](std::ptrdiff_t row) { return is_triangular_ ? row & -kLanes : 0; };
  std::ptrdiff_t row = 0;
  for (; row + Rows <= rank; row += Rows)
    project<Rows, Points>(rows + row * count, first(row), count, at_);
  for (; row < rank; ++row) project<1, Points>(rows + row * count, first(row), count, at_);
}

void DirectChannel::find_posteriors(const NoiseChannel& channel, const GaussianProcess& process,
                                    const double* points, int count, bool with_variance) {
  const int inputs = static_cast<int>(channel.inputs.size());
  for (int p = 0; p < count; ++p) find_level(channel, process, points + p * inputs, at_[p]);
  // Each has as many sums as the registers hold.
  switch (with_variance && !process.projection.empty() ? count : 0) {
    case 1: explain<8, 1>(process); break;
    case 2: explain<4, 2>(process); break;
    case 3: explain<4, 3>(process); break;
    case kBatch: explain<3, kBatch>(process); break;
    default: break;
  }
  const double* weights = process.weights.data();
  for (Posterior* own = at_; own != at_ + count; ++own) {
    own->variance = max(0.0, own->variance);
    for (int i = 0; i < inputs; ++i) {
      Sum of_level;
      Sum of_explained;
      each_center(static_cast<int>(process.weights.size()), [&](auto at) D3ROC_INLINED {
        const auto slope = at(own->columns[0]) * at(own->columns[2 + i]);
        of_level += slope * at(weights);
        of_explained += slope * at(own->columns[1]);
      });
      own->slopes[0][i] = of_level.value();
      own->slopes[1][i] = -2 * of_explained.value();
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
