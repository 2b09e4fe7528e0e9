#include "model/linear_system.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

void subtract(double factor, const double* source, int count, double* target) {
  for (int i = 0; i < count && factor != 0; ++i) target[i] -= factor * source[i];
}

}  // namespace

LinearSystem::LinearSystem(int size)
    : size_(size), entries_(static_cast<std::size_t>(size) * size), pivots_(size) {}

void LinearSystem::factorize() {
  LinearSystem& a = *this;
  for (int j = 0; j < size_; ++j) {
    int pivot = j;
    for (int i = j + 1; i < size_; ++i) {
      if (std::abs(a(i, j)) > std::abs(a(pivot, j))) pivot = i;
    }
    pivots_[j] = pivot;
    if (pivot != j) std::swap_ranges(&a(j, 0), &a(j, 0) + size_, &a(pivot, 0));
    const double inverse = a(j, j) = 1 / a(j, j);
    for (int i = j + 1; i < size_; ++i)
      subtract(a(i, j) *= inverse, &a(j, j + 1), size_ - j - 1, &a(i, j + 1));
  }
}

void LinearSystem::solve(double* sides, int columns) {
  LinearSystem& a = *this;
  const auto row = [&](int i) { return sides + static_cast<std::size_t>(i) * columns; };
  for (int i = 0; i < size_; ++i) {
    if (pivots_[i] != i) std::swap_ranges(row(i), row(i + 1), row(pivots_[i]));
    for (int j = 0; j < i; ++j) subtract(a(i, j), row(j), columns, row(i));
  }
  for (int i = size_ - 1; i >= 0; --i) {
    for (int j = i + 1; j < size_; ++j) subtract(a(i, j), row(j), columns, row(i));
    for (int k = 0; k < columns; ++k) row(i)[k] *= a(i, i);
  }
}

}  // namespace d3roc::detail
