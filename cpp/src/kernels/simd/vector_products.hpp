// Products of a matrix and a vector.
#pragma once

#include "kernels/simd/block.hpp"

namespace d3roc::D3ROC_ISA {

/// target = base + matrix vector, where `base(at)` gives a part of the base.
template <class Target, class Base, class Matrix, class Vector>
D3ROC_INLINE void multiply_vector(Target& target, Base base, const Matrix& matrix,
                                  const Vector& vector) {
  const int count = matrix.cols();
  if constexpr (Target::kPieces > 1) {
    Block<double[Target::kPieces * kPiece], Target::kPieces * kPiece, 1> sum;
    assign(sum, [&](AtPiece at, int) D3ROC_INLINED { return base(at); });
    for (int j = 0; j < count; ++j) add_multiple(sum, column(matrix, j), vector[j]);
    return copy(target, sum);
  }
  down(target, [&](auto at) D3ROC_INLINED {
    // Two sums, since each addition waits for the last.
    auto even = at(matrix, 0) * vector[0];
    auto odd = base(at);
    int j = 1;
    for (; j + 1 < count; j += 2) {
      odd += at(matrix, j) * vector[j];
      even += at(matrix, j + 1) * vector[j + 1];
    }
    if (j < count) odd += at(matrix, j) * vector[j];
    at.set(target, 0, even + odd);
  });
}

template <class Target, class Matrix, class Vector>
D3ROC_INLINE void set_vector_product(Target&& target, const Matrix& matrix, const Vector& vector) {
  multiply_vector(
      target, [&](auto at) D3ROC_INLINED { return -decltype(at(target)){}; }, matrix, vector);
}

template <class Target, class Base, class Matrix, class Vector>
D3ROC_INLINE void set_vector_sum(Target&& target, const Base& base, const Matrix& matrix,
                                 const Vector& vector) {
  multiply_vector(target, [&](auto at) D3ROC_INLINED { return at(base); }, matrix, vector);
}

template <class Target, class Matrix, class Vector>
D3ROC_INLINE void add_vector_product(Target&& target, const Matrix& matrix, const Vector& vector) {
  set_vector_sum(target, target, matrix, vector);
}

/// target += matrix' vector, by columns, which is how the matrix lies in memory.
template <class Target, class Matrix, class Vector>
D3ROC_INLINE void add_transposed_product(Target&& target, const Matrix& matrix,
                                         const Vector& vector) {
  if constexpr (Plain<Target>::kHasPieces && Matrix::kHasPieces) {
    down(target, [&](AtPiece at) D3ROC_INLINED {
      Piece sums[kPiece];
      for (int i = 0; i < kPiece; ++i)
        sums[i] = partial_dot(matrix, nearest_column(matrix, at.row, i), vector);
      flip(sums);
      for (int i = 0; kPiece == 4 && i < 2; ++i) sums[i] += sums[kPiece - 1 - i];
      at.set(target, 0, at(target) + (sums[0] + sums[1]));
    });
  } else {
    for (int j = 0; j < matrix.cols(); ++j) target[j] += dot(column(matrix, j), vector);
  }
}

}  // namespace d3roc::D3ROC_ISA
