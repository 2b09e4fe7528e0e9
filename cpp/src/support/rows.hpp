// Series with a row for each step, read at other times.
#pragma once

#include <algorithm>
#include <cstddef>

namespace d3roc::detail {

/// Writes `wanted` rows that lie `steps` later, by linear interpolation. The last of the `count`
/// rows is held.
inline void shift_rows(const double* rows, std::size_t count, std::size_t width, double steps,
                       std::size_t wanted, double* target) {
  const auto whole = static_cast<std::size_t>(std::min(steps, static_cast<double>(count - 1)));
  const double part = steps - static_cast<double>(whole);
  const std::size_t inside = std::min(count - 1 - whole, wanted) * width;
  const double* from = rows + whole * width;
  if (part == 0) std::copy_n(from, inside, target);
  for (std::size_t i = 0; i < inside && part > 0; ++i)
    target[i] = from[i] + part * (from[i + width] - from[i]);
  for (std::size_t at = inside; at < wanted * width; at += width)
    std::copy_n(rows + (count - 1) * width, width, target + at);
}

}  // namespace d3roc::detail
