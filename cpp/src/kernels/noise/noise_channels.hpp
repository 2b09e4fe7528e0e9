// The mean and variance of every noise channel, with their slopes, on doubles or packs.
#pragma once

#include "kernels/noise/gaussian_process.hpp"
#include "kernels/simd/trigonometry.hpp"

namespace d3roc::D3ROC_ISA {

/// The four knots around a coordinate, with their B-spline weights.
template <class T>
struct SplineSpan {
  D3ROC_INLINE SplineSpan(const SplineTable::Axis& axis, bool periodic, T coordinate)
      : rate(axis.inverse_spacing) {
    const T raw = ((periodic ? wrap_angle(coordinate) : coordinate) - axis.origin) * rate;
    // The table ends where the process is flat. NaN also lands inside it, by the argument order.
    const T position = min(max(raw, T(1.25)), T(axis.knots - 2.25));
    const T knot = round_to_whole(position - 0.5);
    first = knot - 1.0;
    fraction = position - knot;
  }

  struct Result {
    T value;
    T slope;
  };

  D3ROC_INLINE Result blend(T a, T b, T c, T d) const {
    const T linear = 0.5 * (c - a);
    const T quadratic = 0.5 * (a + c) - b;
    const T cubic = (1.0 / 6) * (d - a) + 0.5 * (b - c);
    const T tail = quadratic + fraction * cubic;
    return {b + (1.0 / 3) * quadratic + fraction * (linear + fraction * tail),
            rate * (linear + fraction * (tail + tail + fraction * cubic))};
  }

  D3ROC_INLINE Result blend(const double* table, T index) const {
    const Four<T> knots = load_four(table, index);
    return blend(knots.a, knots.b, knots.c, knots.d);
  }

  double rate;
  T first;
  T fraction;
};

enum class Wanted : std::uint8_t { kAll, kMeans };

template <class T>
class NoiseChannels {
 public:
  /// `stages` are those of the paths that it will be asked along.
  explicit NoiseChannels(const Noise& noise, int stages = 0)
      : noise_(noise),
        has_direct_(any_is_direct(noise)),
        direct_(noise.channels().data(), noise.size(),
                has_direct_ && noise.has_mean() && !kIsPack<T> ? stages : 0) {
    for (const NoiseChannel& channel : noise.channels()) {
      slope_count_ += static_cast<int>(channel.inputs.size());
    }
    scalars_ = Series<double>(3, DirectChannel::kBatch * slope_count_);
  }

  /// The slopes of all channels follow one another, in the order of their inputs.
  int slope_count() const { return slope_count_; }

  /// Whether a channel has no table. Its variance then costs several times what its mean does.
  bool has_direct() const { return has_direct_; }

  /// At `count` points that lie `stride` apart, from this stage on. Each point's results follow the
  /// last one's.
  D3ROC_INLINE void evaluate(const T* points, int count, int stride, ChannelOutput<T> out,
                             int stage = 0, Wanted wanted = Wanted::kAll) {
    const int size = noise_.size();
    const auto each_point = [&](auto body) __attribute__((always_inline)) {
      for (int i = 0; i < count; ++i) {
        const int slope = i * slope_count_;
        body(points + i * stride,
             ChannelOutput<T>{out.variance + i * size, out.variance_slope + slope,
                              out.mean + i * size, out.mean_slope + slope});
      }
    };
    const SplineTable* table = noise_.tables().data();
    for (const NoiseChannel& channel : noise_.channels()) {
      if (table->axes.size() == 1 && !kIsPack<T> && count > 1) {
        along_curve_in_lanes(channel, *table, points, count, stride, out);
      } else if (table->axes.size() == 1) {
        each_point([&](const T* z, const auto& to) { along_curve(channel, *table, z, to); });
      } else if (table->axes.size() == 2) {
        each_point([&](const T* z, const auto& to) { on_surface(channel, *table, z, to); });
      } else if (is_direct(*table) && wanted == Wanted::kMeans) {
        int next = stage;
        each_point(
            [&](const T* z, const auto& to) { *to.mean = mean_directly(channel, z, next++); });
      } else if (is_direct(*table)) {
        directly(channel, points, count, stride, out, stage);
      } else {
        each_point(
            [variance = T(table->variance[0]), mean = T(table->mean[0])](const T*, const auto& to) {
              *to.variance = variance;
              *to.mean = mean;
            });
      }
      const std::size_t inputs = channel.inputs.size();
      out = {out.variance + 1, out.variance_slope + inputs, out.mean + 1, out.mean_slope + inputs};
      ++table;
    }
  }

 private:
  static bool is_direct(const SplineTable& table) { return table.variance.empty(); }
  static bool any_is_direct(const Noise& noise) {
    for (const SplineTable& table : noise.tables()) {
      if (is_direct(table)) return true;
    }
    return false;
  }

  D3ROC_INLINE static SplineSpan<T> span(const NoiseChannel& channel, const SplineTable& table,
                                         int axis, const T* z) {
    return {table.axes[axis], channel.periodic[axis] != 0, z[channel.inputs[axis]]};
  }

  D3ROC_INLINE static void along_curve(const NoiseChannel& channel, const SplineTable& table,
                                       const T* z, const ChannelOutput<T>& out) {
    const SplineSpan<T> knots = span(channel, table, 0, z);
    const auto read = [&](const double* coefficients, T* value, T* slope) {
      const auto result = knots.blend(coefficients, knots.first);
      *value = result.value;
      *slope = result.slope;
    };
    read(table.variance.data(), out.variance, out.variance_slope);
    if (channel.mean) read(table.mean.data(), out.mean, out.mean_slope);
  }

  // A point in each lane.
  void along_curve_in_lanes(const NoiseChannel& channel, const SplineTable& table, const T* points,
                            int count, int stride, const ChannelOutput<T>& out) const {
    const int size = noise_.size();
    for (int start = 0; start < count; start += kLanes) {
      const auto point = [&](int i) { return start + i < count ? start + i : count - 1; };
      Doubles coordinates{};
      for (int i = 0; i < kLanes; ++i)
        coordinates[i] = lane(points[point(i) * stride + channel.inputs[0]], 0);
      const SplineSpan<Pack> knots(table.axes[0], channel.periodic[0] != 0, Pack(coordinates));
      const auto read = [&](const double* coefficients, T* values, T* slopes) D3ROC_INLINED {
        const auto result = knots.blend(coefficients, knots.first);
        for (int i = 0; i < kLanes; ++i) {
          values[point(i) * size] = lane(result.value, i);
          slopes[point(i) * slope_count_] = lane(result.slope, i);
        }
      };
      read(table.variance.data(), out.variance, out.variance_slope);
      if (channel.mean) read(table.mean.data(), out.mean, out.mean_slope);
    }
  }

  __attribute__((noinline)) static void on_surface(const NoiseChannel& channel,
                                                   const SplineTable& table, const T* z,
                                                   const ChannelOutput<T>& out) {
    const SplineSpan<T> rows = span(channel, table, 0, z);
    const SplineSpan<T> columns = span(channel, table, 1, z);
    const int stride = table.axes[1].knots;
    const T corner = rows.first * static_cast<double>(stride) + columns.first;
    const auto read = [&](const double* coefficients, T* value, T* slope) {
      typename SplineSpan<T>::Result row[4];
      for (int i = 0; i < 4; ++i) row[i] = columns.blend(coefficients + i * stride, corner);
      const auto down = rows.blend(row[0].value, row[1].value, row[2].value, row[3].value);
      *value = down.value;
      slope[0] = down.slope;
      slope[1] = rows.blend(row[0].slope, row[1].slope, row[2].slope, row[3].slope).value;
    };
    read(table.variance.data(), out.variance, out.variance_slope);
    if (channel.mean) read(table.mean.data(), out.mean, out.mean_slope);
  }

  __attribute__((noinline)) T mean_directly(const NoiseChannel& channel, const T* z, int stage) {
    T mean = 0.0;
    for (int index = 0; index < kWidth<T>; ++index) {
      double* next = scalars_[0];
      for (const int input : channel.inputs) *next++ = lane(z[input], index);
      set_lane(mean, index, direct_.mean_at(channel, scalars_[0], stage));
    }
    return mean;
  }

  // Each lane counts as a point of its own.
  __attribute__((noinline)) void directly(const NoiseChannel& channel, const T* points, int count,
                                          int stride, const ChannelOutput<T>& out, int stage) {
    constexpr int kBatch = DirectChannel::kBatch;
    const int inputs = static_cast<int>(channel.inputs.size());
    for (int first = 0, left = count * kWidth<T>; left > 0; first += kBatch, left -= kBatch) {
      const int batch = left < kBatch ? left : kBatch;
      for (int p = 0; p < batch; ++p) {
        const T* z = points + (first + p) / kWidth<T> * stride;
        for (int i = 0; i < inputs; ++i)
          scalars_[0][p * inputs + i] = lane(z[channel.inputs[i]], (first + p) % kWidth<T>);
      }
      double variances[kBatch];
      double means[kBatch] = {};
      direct_.evaluate(channel, scalars_[0], batch, {variances, scalars_[1], means, scalars_[2]},
                       stage + first);
      for (int p = 0; p < batch; ++p) {
        const int point = (first + p) / kWidth<T>;
        const int index = (first + p) % kWidth<T>;
        set_lane(out.variance[point * noise_.size()], index, variances[p]);
        set_lane(out.mean[point * noise_.size()], index, means[p]);
        for (int i = 0; i < inputs; ++i) {
          const int slope = point * slope_count_ + i;
          set_lane(out.variance_slope[slope], index, scalars_[1][p * inputs + i]);
          if (channel.mean) set_lane(out.mean_slope[slope], index, scalars_[2][p * inputs + i]);
        }
      }
    }
  }

  const Noise& noise_;
  bool has_direct_;
  DirectChannel direct_;
  int slope_count_ = 0;
  Series<double> scalars_;
};

}  // namespace d3roc::D3ROC_ISA
