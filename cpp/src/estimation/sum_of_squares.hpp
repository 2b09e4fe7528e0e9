#pragma once

#include <cstddef>

namespace d3roc::detail {

/// In four parts, since each addition of a single sum would wait for the last.
inline double sum_of_squares(const double* values, std::size_t count) {
  double sums[4] = {};
  std::size_t i = 0;
  for (; i + 4 <= count; i += 4) {
    for (int j = 0; j < 4; ++j) sums[j] += values[i + j] * values[i + j];
  }
  for (; i < count; ++i) sums[0] += values[i] * values[i];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

}  // namespace d3roc::detail
