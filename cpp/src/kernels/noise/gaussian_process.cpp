#include "kernels/noise/gaussian_process.hpp"

#include <utility>

#include "kernels/simd/exponential.hpp"
#include "kernels/simd/trigonometry.hpp"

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

DirectChannel::DirectChannel(const NoiseChannel* channels, int count, int stages)
    : channels_(channels) {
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
  const std::size_t bytes =
      sizeof(Posterior) + sizeof(double) * ((inputs + 2) * centers + 4 * inputs);
  stages_ = bytes * count * stages <= kMostRememberedBytes ? stages : 0;
  posteriors_.resize(kBatch + count * stages_);
  for (Posterior& at : posteriors_) {
    at.point = Series<double>(1, static_cast<int>(inputs));
    at.columns =
        Series<double>::unset(static_cast<int>(inputs) + 2, padded(static_cast<int>(centers)));
    at.slopes = Series<double>(3, static_cast<int>(inputs));
  }
  plain_ = Series<Input>(1, static_cast<int>(inputs));
}

void DirectChannel::evaluate(const NoiseChannel& channel, const double* points, int count,
                             const ChannelOutput<double>& out, int stage) {
  const int inputs = static_cast<int>(channel.inputs.size());
  const bool is_log = channel.link == Link::kLog;
  find_posteriors(channel, channel.spread, points, count, is_log, posteriors_.data());
  for (int p = 0; p < count; ++p) {
    const Posterior& spread = posteriors_[p];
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

  Posterior* const biases = for_mean(channel, stage);
  find_posteriors(channel, *channel.mean, points, count, true, biases);
  for (int p = 0; p < count; ++p) {
    const Posterior& bias = biases[p];
    out.mean[p] = bias.level;
    out.variance[p] += bias.variance;
    for (int i = 0; i < inputs; ++i) {
      out.mean_slope[p * inputs + i] = bias.slopes[0][i];
      out.variance_slope[p * inputs + i] += bias.slopes[1][i];
    }
  }
}

double DirectChannel::mean_at(const NoiseChannel& channel, const double* point, int stage) {
  if (!channel.mean) return 0;
  Posterior& bias = *for_mean(channel, stage);
  find_level(channel, *channel.mean, point, bias);
  return bias.level;
}

void DirectChannel::find_level(const NoiseChannel& channel, const GaussianProcess& process,
                               const double* point, Posterior& posterior) {
  const int inputs = static_cast<int>(channel.inputs.size());
  const int count = static_cast<int>(process.weights.size());
  bool is_known = std::exchange(posterior.process, &process) == &process;
  for (int i = 0; i < inputs; ++i)
    is_known = std::exchange(posterior.point[0][i], point[i]) == point[i] && is_known;
  if (is_known) return;

  double* const kernel = posterior.columns[0];  // at first the angles' part of its logarithm
  double* const rates = posterior.slopes[2];
  Input* const plain = plain_[0];
  int plain_count = 0;
  for (int i = 0; i < inputs && count > 0; ++i) {
    const double* centers = process.centers.data() + i * count;
    const double rate = rates[i] = 1 / (process.length_scales[i] * process.length_scales[i]);
    const double own = point[i];
    if (channel.periodic[i] == 0) {
      plain[plain_count++] = {centers, own, -0.5 * rate};
      continue;
    }
    // Angles are compared by the chord between them.
    const bool is_first = i == plain_count;
    each_center(count, [&](auto at) D3ROC_INLINED {
      const auto gap = sin_cos(at(centers) - own);
      at.set(kernel, is_first ? rate * (gap.cos - 1.0) : at(kernel) + rate * (gap.cos - 1.0));
      at.set(posterior.columns[2 + i], gap.sin);
    });
  }
  const double* weights = process.weights.data();
  Sum level;
  const auto take = [&](auto at, auto together) D3ROC_INLINED {
    decltype(at(kernel)) values[together];
    constexpr int kStep = kWidth<decltype(at(kernel))>;
    for (int j = 0; j < together; ++j)
      values[j] = plain_count < inputs ? at(kernel + j * kStep) : 0.0;
    for (int i = 0; i < plain_count; ++i) {
      for (int j = 0; j < together; ++j) {
        const auto gap = at(plain[i].centers + j * kStep) - plain[i].own;
        values[j] += (plain[i].factor * gap) * gap;
      }
    }
    // The floor keeps products of far-away terms from becoming slow subnormal numbers.
    for (auto& value : values) value = max(-200.0, value);
    exponentiate(values);
    for (int j = 0; j < together; ++j) {
      at.set(kernel + j * kStep, values[j]);
      level += values[j] * at(weights + j * kStep);
    }
  };
  constexpr int kTogether = 4;
  std::ptrdiff_t done = 0;
  for (; done + kTogether * kLanes <= count; done += kTogether * kLanes)
    take(At<Pack>{done}, std::integral_constant<int, kTogether>{});
  each_center(
      count, [&](auto at) D3ROC_INLINED { take(at, std::integral_constant<int, 1>{}); }, done);
  posterior.level = process.offset + level.value();
}

template <int Rows, int Points>
void DirectChannel::explain(const GaussianProcess& process, Posterior* at) const {
  const auto count = static_cast<std::ptrdiff_t>(process.weights.size());
  const auto rank = static_cast<std::ptrdiff_t>(process.projection.size()) / count;
  const double* rows = process.projection.data();
  const auto first = [&](std::ptrdiff_t row) { return is_triangular_ ? row & -kLanes : 0; };
  std::ptrdiff_t row = 0;
  for (; row + Rows <= rank; row += Rows)
    project<Rows, Points>(rows + row * count, first(row), count, at);
  for (; row < rank; ++row) project<1, Points>(rows + row * count, first(row), count, at);
}

void DirectChannel::find_posteriors(const NoiseChannel& channel, const GaussianProcess& process,
                                    const double* points, int count, bool with_variance,
                                    Posterior* at) {
  const int inputs = static_cast<int>(channel.inputs.size());
  for (int p = 0; p < count; ++p) {
    find_level(channel, process, points + p * inputs, at[p]);
    at[p].variance = process.prior_variance;
    each_center(static_cast<int>(process.weights.size()),
                [image = at[p].columns[1]](auto place) D3ROC_INLINED { place.set(image, 0.0); });
  }
  // Each has as many sums as the registers hold.
  switch (with_variance && !process.projection.empty() ? count : 0) {
    case 1: explain<8, 1>(process, at); break;
    case 2: explain<4, 2>(process, at); break;
    case 3: explain<4, 3>(process, at); break;
    case kBatch: explain<3, kBatch>(process, at); break;
    default: break;
  }
  for (int p = 0; p < count; ++p) {
    at[p].variance = max(0.0, at[p].variance);
    for (int first = 0; first < inputs; first += kSlopesTogether)
      find_slopes(channel, process, points + p * inputs, first, at[p]);
  }
}

void DirectChannel::find_slopes(const NoiseChannel& channel, const GaussianProcess& process,
                                const double* point, int first, Posterior& posterior) {
  const int last = static_cast<int>(channel.inputs.size()) - 1;
  const int count = static_cast<int>(process.weights.size());
  const auto input = [&](int j) { return first + j < last ? first + j : last; };
  const double* gaps[kSlopesTogether];
  double origins[kSlopesTogether];
  for (int j = 0; j < kSlopesTogether; ++j) {
    const int i = input(j);
    const bool is_angle = channel.periodic[i] != 0;
    gaps[j] = is_angle ? posterior.columns[2 + i] : process.centers.data() + i * count;
    origins[j] = is_angle ? 0 : point[i];
  }
  const double* kernel = posterior.columns[0];
  const double* image = posterior.columns[1];
  const double* weights = process.weights.data();
  Sum of_level[kSlopesTogether];
  Sum of_explained[kSlopesTogether];
  each_center(count, [&](auto at) D3ROC_INLINED {
    const auto weighted = at(kernel) * at(weights);
    const auto explained = at(kernel) * at(image);
    for (int j = 0; j < kSlopesTogether; ++j) {
      const auto gap = at(gaps[j]) - origins[j];
      of_level[j] += gap * weighted;
      of_explained[j] += gap * explained;
    }
  });
  for (int j = 0; j < kSlopesTogether; ++j) {
    const double rate = posterior.slopes[2][input(j)];
    posterior.slopes[0][input(j)] = rate * of_level[j].value();
    posterior.slopes[1][input(j)] = -2 * rate * of_explained[j].value();
  }
}

}  // namespace d3roc::D3ROC_ISA
