// Products of small row-major matrices that allocate nothing.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

namespace d3roc::detail {

/// Adds a (rows, inner) times b (inner, columns) to `sum`, which is neither of them.
inline void add_product(const double* a, const double* b, int rows, int inner, int columns,
                        double* __restrict sum) {
  for (int i = 0; i < rows; ++i, sum += columns) {
    for (int k = 0; k < inner; ++k) {
      const double factor = a[i * inner + k];
      for (int j = 0; j < columns && factor != 0; ++j) sum[j] += factor * b[k * columns + j];
    }
  }
}

inline void set_product(const double* a, const double* b, int rows, int inner, int columns,
                        double* result) {
  std::fill_n(result, rows * columns, 0.0);
  add_product(a, b, rows, inner, columns, result);
}

/// Of a (rows, columns).
inline void set_transpose(const double* a, int rows, int columns, double* result) {
  for (int at = 0; at < rows * columns; ++at) result[at % columns * rows + at / columns] = a[at];
}

/// NaN if any entry is.
inline double largest_entry(const std::vector<double>& matrix) {
  double largest = 0;
  for (const double entry : matrix)
    largest = std::isnan(entry) ? entry : std::max(largest, std::abs(entry));
  return largest;
}

}  // namespace d3roc::detail
