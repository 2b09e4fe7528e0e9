#include "model/residual.hpp"

#include <algorithm>
#include <cmath>

#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

constexpr int kMostSweeps = 30;
// Of the largest singular value.
constexpr double kNoRank = 1e-14;

double column_product(const std::vector<double>& matrix, int columns, int p, int q) {
  double sum = 0;
  for (std::size_t at = 0; at < matrix.size(); at += columns)
    sum += matrix[at + p] * matrix[at + q];
  return sum;
}

}  // namespace

Residual::Residual(const Model& model)
    : shape_(model.shape()),
      predicted_(shape_.states),
      map_(std::size_t{1} * shape_.states * shape_.noise_map_columns),
      error_(shape_.states),
      rotation_(std::size_t{1} * shape_.noise_map_columns * shape_.noise_map_columns),
      noise_(shape_.noise_map_columns) {}

// The pseudo-inverse by one-sided Jacobi rotations, which allocate nothing: g V has orthogonal
// columns.
double* Residual::explain(const double* next) {
  difference(shape_, next, predicted_.data(), error_.data());
  const int c = shape_.noise_map_columns;
  if (c == 0) return error_.data();
  for (int i = 0; i < c * c; ++i) rotation_[i] = i % (c + 1) == 0 ? 1 : 0;
  bool has_rotated = true;
  for (int sweep = 0; sweep < kMostSweeps && has_rotated; ++sweep) {
    has_rotated = false;
    for (int p = 0; p < c; ++p) {
      for (int q = p + 1; q < c; ++q) has_rotated = orthogonalize(p, q) || has_rotated;
    }
  }
  double largest = 0;
  for (int j = 0; j < c; ++j) largest = std::max(column_product(map_, c, j, j), largest);
  std::fill(noise_.begin(), noise_.end(), 0);
  for (int j = 0; j < c; ++j) {
    const double square = column_product(map_, c, j, j);
    if (square <= kNoRank * kNoRank * largest) continue;
    double along = 0;
    for (int i = 0; i < shape_.states; ++i) along += map_[i * c + j] * error_[i];
    for (int i = 0; i < c; ++i) noise_[i] += rotation_[i * c + j] * along / square;
  }
  return noise_.data();
}

bool Residual::orthogonalize(int p, int q) {
  const int c = shape_.noise_map_columns;
  const double overlap = column_product(map_, c, p, q);
  if (overlap == 0) return false;
  const double first = column_product(map_, c, p, p);
  const double second = column_product(map_, c, q, q);
  if (!(std::abs(overlap) > 1e-15 * std::sqrt(first * second))) return false;
  const double ratio = (second - first) / (2 * overlap);
  const double tangent = std::copysign(1.0, ratio) / (std::abs(ratio) + std::hypot(1.0, ratio));
  const double cosine = 1 / std::hypot(1.0, tangent);
  for (std::vector<double>* matrix : {&map_, &rotation_}) {
    for (double* row = matrix->data(); row != matrix->data() + matrix->size(); row += c) {
      const double kept = row[p];
      row[p] = cosine * (kept - tangent * row[q]);
      row[q] = cosine * (row[q] + tangent * kept);
    }
  }
  return true;
}

}  // namespace d3roc::detail
