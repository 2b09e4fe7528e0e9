#include "divergence/ties.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <stdexcept>

#include "support/checks.hpp"
#include "support/interrupt.hpp"

namespace d3roc {
namespace {

// SplitMix64's finaliser: the same bits on every platform.
std::uint64_t scramble(std::uint64_t bits) {
  bits += 0x9E3779B97F4A7C15;
  bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9;
  bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB;
  return bits ^ (bits >> 31);
}

bool has_repeated_rows(Samples points) {
  const auto row = [&](std::size_t index) { return points.data + index * points.dimension; };
  std::size_t slots = 16;
  while (slots < 2 * points.count) slots *= 2;
  std::vector<const double*> table(slots, nullptr);
  for (std::size_t i = 0; i < points.count; ++i) {
    std::uint64_t hash = 0;
    for (int d = 0; d < points.dimension; ++d) {
      const double value = row(i)[d] + 0.0;  // -0 equals 0
      std::uint64_t bits = 0;
      std::memcpy(&bits, &value, sizeof bits);
      hash = scramble(hash ^ bits);
    }
    std::size_t slot = hash & (slots - 1);
    for (; table[slot]; slot = (slot + 1) & (slots - 1)) {
      if (std::equal(row(i), row(i + 1), table[slot])) return true;
    }
    table[slot] = row(i);
  }
  return false;
}

struct Entry {
  double value;
  std::size_t position;
};

// Never so small that rounding would undo the spreading.
double resolution(const std::vector<Entry>& sorted) {
  std::vector<double> gaps;
  for (std::size_t i = 1; i < sorted.size(); ++i) {
    const double gap = sorted[i].value - sorted[i - 1].value;
    if (gap > 0) gaps.push_back(gap);
  }
  const double magnitude = std::max(std::abs(sorted.front().value), std::abs(sorted.back().value));
  if (gaps.empty()) return 1e-6 * (magnitude > 0 ? magnitude : 1e-6);
  const auto median = gaps.begin() + static_cast<std::ptrdiff_t>(gaps.size() / 2);
  std::nth_element(gaps.begin(), median, gaps.end());
  return std::max(*median, 1e-12 * magnitude);
}

}  // namespace

std::vector<double> spread_ties(Samples points, std::uint64_t seed) {
  std::vector<double> spread(points.data, points.data + points.count * points.dimension);
  detail::require_finite(spread.data(), spread.size(), "points");
  std::vector<Entry> sorted(points.count);
  for (int d = 0; d < points.dimension && points.count > 0; ++d) {
    for (std::size_t i = 0, at = d; i < points.count; ++i, at += points.dimension)
      sorted[i] = {spread[at], at};
    std::sort(sorted.begin(), sorted.end(),
              [](const Entry& a, const Entry& b) { return a.value < b.value; });
    detail::poll_interrupt();
    double width = 0;
    for (std::size_t i = 0; i < points.count; ++i) {
      const auto [value, at] = sorted[i];
      const bool repeats = (i > 0 && sorted[i - 1].value == value) ||
                           (i + 1 < points.count && sorted[i + 1].value == value);
      if (!repeats) continue;
      if (width == 0) width = resolution(sorted);
      const double uniform = static_cast<double>(scramble(scramble(seed) + at) >> 11) * 0x1p-53;
      spread[at] += width * (uniform - 0.5);
    }
  }
  return spread;
}

Samples detail::without_repeats(Samples points, std::uint64_t seed, std::vector<double>& storage) {
  constexpr int kAttempts = 16;
  for (int attempt = 0; has_repeated_rows(points); ++attempt) {
    require(attempt < kAttempts, "the samples repeat too often to be told apart");
    storage = spread_ties(points, seed * kAttempts + attempt);
    points.data = storage.data();
  }
  return points;
}

}  // namespace d3roc
