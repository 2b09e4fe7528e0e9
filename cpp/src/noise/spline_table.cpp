#include "noise/spline_table.hpp"

#include <algorithm>

#include "kernels/noise/gaussian_process.hpp"
#include "kernels/simd/trigonometry.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

using baseline::kPi;

// Beyond this many length scales from every centre, the kernel is below 1e-9.
constexpr double kReach = 6.5;
constexpr double kMaxKnots = 1 << 17;

SplineTable::Axis make_axis(const NoiseChannel& channel, std::size_t input, double density) {
  double low = kInfinity;
  double high = -kInfinity;
  double spacing = kInfinity;
  for (const GaussianProcess* process :
       {&channel.spread, channel.mean ? &*channel.mean : nullptr}) {
    if (!process || process->weights.empty()) continue;
    const std::size_t count = process->weights.size();
    const double* centers = process->centers.data() + input * count;
    const double length = process->length_scales[input];
    low = std::min(low, *std::min_element(centers, centers + count) - kReach * length);
    high = std::max(high, *std::max_element(centers, centers + count) + kReach * length);
    spacing = std::min(spacing, length / density);
  }
  if (channel.periodic[input] != 0) {
    spacing = std::min(spacing, 1 / density);
    low = -kPi;
    high = kPi;
  }
  const double knots = std::ceil((high - low) / spacing) + 7;
  if (!(knots >= 7 && knots <= kMaxKnots)) return {};
  return {low - 3 * spacing, 1 / spacing, static_cast<int>(knots)};
}

// Turns samples into B-spline coefficients along one axis, to fourth order and without a solve.
void sharpen(std::vector<double>& values, std::size_t stride, std::size_t knots, bool positive) {
  const std::vector<double> samples = values;
  for (std::size_t i = 0; i < samples.size(); ++i) {
    const std::size_t knot = i / stride % knots;
    if (knot == 0 || knot + 1 == knots) continue;
    values[i] = (8 * samples[i] - samples[i - stride] - samples[i + stride]) / 6;
    // A B-spline is an average of its coefficients, so positive ones keep it positive.
    if (positive) values[i] = std::max(values[i], 0.25 * samples[i]);
  }
}

}  // namespace

SplineTable tabulate(const NoiseChannel& channel) {
  const std::size_t inputs = channel.inputs.size();
  baseline::DirectChannel direct(&channel, 1);
  SplineTable table;
  if (channel.spread.weights.empty() && (!channel.mean || channel.mean->weights.empty())) {
    std::vector<double> unused(inputs);
    table.variance = table.mean = {0.0};
    direct.evaluate(channel, unused.data(), 1,
                    {table.variance.data(), unused.data(), table.mean.data(), unused.data()});
    return table;
  }
  if (inputs > 2) return {};
  double total = 1;
  for (std::size_t i = 0; i < inputs; ++i) {
    table.axes.push_back(make_axis(channel, i, inputs == 1 ? 24 : 6));
    total *= table.axes.back().knots;
  }
  if (total == 0 || total > kMaxKnots) return {};

  const auto size = static_cast<std::size_t>(total);
  const auto columns = static_cast<std::size_t>(table.axes.back().knots);
  table.variance.resize(size);
  table.mean.resize(size);
  for (std::size_t i = 0; i < size; ++i) {
    const std::size_t knot[] = {inputs == 1 ? i : i / columns, i % columns};
    double point[2];
    double slopes[4];
    for (std::size_t d = 0; d < inputs; ++d) {
      point[d] =
          table.axes[d].origin + static_cast<double>(knot[d]) / table.axes[d].inverse_spacing;
    }
    direct.evaluate(channel, point, 1, {&table.variance[i], slopes, &table.mean[i], slopes + 2});
  }
  for (std::size_t d = 0; d < inputs; ++d) {
    const std::size_t stride = d + 1 == inputs ? 1 : columns;
    sharpen(table.variance, stride, table.axes[d].knots, true);
    sharpen(table.mean, stride, table.axes[d].knots, false);
  }
  if (!channel.mean) table.mean = {};
  return table;
}

}  // namespace d3roc::detail
