// Small matrices, and the work on them that goes entry by entry. It is written once, over parts of
// a column: pieces where the entries are doubles, and else single entries. As Eigen expressions it
// took three times as long to compile.
#pragma once

#include "kernels/simd/pieces.hpp"

namespace d3roc::D3ROC_ISA {

// Any negative size is known only at run time.
constexpr int kDynamic = -1;
/// So many rows that the last lies in this piece. Loops down them are unrolled.
constexpr int in_pieces(int count) { return kDynamic - count; }
/// A stride that leaves each column whole pieces of its own.
constexpr int kPadded = -100;

/// A column-major matrix, over a pointer or an array of its own. Doubles of dynamic size must lie
/// in a Series, which has room for the last piece.
template <class Storage, int Rows, int Columns, int Stride = Rows>
struct Block {
  using Number = std::remove_cv_t<std::remove_pointer_t<std::decay_t<Storage>>>;
  static constexpr int kRows = Rows;
  static constexpr int kColumns = Columns;
  static constexpr int kStride = Stride;
  static constexpr bool kHasPieces = !kIsPack<Number> && (Rows < 0 || Rows % kPiece == 0);
  /// Zero if that is not known.
  static constexpr int kPieces = !kHasPieces ? 0 : Rows > 0 ? Rows / kPiece : kDynamic - Rows;

  D3ROC_INLINE int rows() const { return Rows < 0 ? row_count : Rows; }
  D3ROC_INLINE int cols() const { return Columns < 0 ? column_count : Columns; }
  D3ROC_INLINE int stride() const {
    return Stride == kPadded && kPieces > 0 ? kPieces * kPiece
           : Stride < 0                     ? column_stride
                                            : Stride;
  }
  D3ROC_INLINE int padded_rows() const { return kPieces > 0 ? kPieces * kPiece : padded(rows()); }
  /// Of a vector.
  D3ROC_INLINE auto& operator[](int i) { return data[i]; }
  D3ROC_INLINE const auto& operator[](int i) const { return data[i]; }
  D3ROC_INLINE auto& operator()(int i, int j) { return data[j * stride() + i]; }
  D3ROC_INLINE const auto& operator()(int i, int j) const { return data[j * stride() + i]; }

  Storage data;
  int row_count = Rows;
  int column_count = Columns;
  int column_stride = row_count;
};

template <class T, int Rows, int Columns = 1, int Stride = Rows>
using View = Block<T*, Rows, Columns, Stride>;

template <class Matrix>
using Plain = std::remove_cv_t<std::remove_reference_t<Matrix>>;

template <class Matrix>
D3ROC_INLINE auto column(Matrix&& matrix, int j) {
  constexpr int kRows = Plain<Matrix>::kRows;
  constexpr int kStride = Plain<Matrix>::kStride == kPadded ? kPadded : kRows;
  return Block<decltype(&matrix(0, 0)), kRows, 1, kStride>{&matrix(0, j), matrix.rows()};
}

template <int Rows, int Columns = 1, class Matrix>
D3ROC_INLINE auto part(Matrix&& matrix, int top, int left, int rows, int columns = 1) {
  // Kernels for a number of pieces have no disturbance, so there a part of that height is whole.
  constexpr bool kIsWhole = Rows < kDynamic && Rows == Plain<Matrix>::kRows;
  constexpr int kOwn = Plain<Matrix>::kStride;
  constexpr int kStride = kOwn > 0 || kIsWhole ? kOwn : kDynamic;
  return Block<decltype(&matrix(0, 0)), Rows, Columns, kStride>{&matrix(top, left), rows, columns,
                                                                matrix.stride()};
}

/// The same matrix, for a function that is compiled once for all sizes.
template <class Dynamic, class Matrix>
D3ROC_INLINE Dynamic any_size(Matrix&& matrix) {
  return {&matrix(0, 0), matrix.rows(), matrix.cols(), matrix.stride()};
}

/// Reads and writes the piece from `row` on, in any column of any matrix.
struct AtPiece {
  template <class Matrix>
  D3ROC_INLINE Piece operator()(const Matrix& matrix, int j = 0) const {
    return load_piece(&matrix(row, j));
  }
  template <class Matrix>
  D3ROC_INLINE void set(Matrix& matrix, int j, Piece value) const {
    if constexpr (Matrix::kRows < 0 && Matrix::kStride != kPadded) {
      const int left = matrix.rows() - row;
      if (row + kPiece >= matrix.padded_rows() && left < kPiece)
        value = splice(value, left, (*this)(matrix, j));
    }
    store_piece(&matrix(row, j), value);
  }
  int row;
};

/// The same for one entry.
struct AtEntry {
  template <class Matrix>
  D3ROC_INLINE auto operator()(const Matrix& matrix, int j = 0) const {
    return matrix(row, j);
  }
  template <class Matrix, class T>
  D3ROC_INLINE void set(Matrix& matrix, int j, const T& value) const {
    matrix(row, j) = value;
  }
  int row;
};

/// Calls body(at) down the rows of `matrix`, which has some.
template <class Matrix, class Body>
D3ROC_INLINE void down(const Matrix& matrix, Body body) {
  if constexpr (Matrix::kPieces > 0) {
#pragma GCC unroll 5
    for (int i = 0; i < Matrix::kPieces; ++i) body(AtPiece{i * kPiece});
  } else {
    using At = std::conditional_t<Matrix::kHasPieces, AtPiece, AtEntry>;
    const int rows = matrix.rows();
    int row = 0;
    do body(At{row});
    while ((row += Matrix::kHasPieces ? kPiece : 1) < rows);
  }
}

/// Sets each part of `target` to value(at, column).
template <class Target, class Value>
D3ROC_INLINE void assign(Target&& target, Value value) {
  for (int j = 0; j < target.cols(); ++j)
    down(target, [&](auto at) D3ROC_INLINED { at.set(target, j, value(at, j)); });
}

template <class Target>
D3ROC_INLINE void clear(Target&& target) {
  assign(target, [&](auto at, int) D3ROC_INLINED { return decltype(at(target)){}; });
}

template <class Target, class Source>
D3ROC_INLINE void copy(Target&& target, const Source& source) {
  assign(target, [&](auto at, int j) D3ROC_INLINED { return at(source, j); });
}

/// From and to memory in which the columns follow one another.
template <class Target, class T>
D3ROC_INLINE void load(Target&& target, const T* source) {
  using Source = View<const T, Plain<Target>::kRows, Plain<Target>::kColumns>;
  copy(target, Source{source, target.rows(), target.cols()});
}
template <class Source, class T>
D3ROC_INLINE void store(const Source& source, T* target) {
  View<T, Source::kRows, Source::kColumns> packed{target, source.rows(), source.cols()};
  int j = 0;
  if constexpr (Source::kHasPieces && Source::kRows < 0) {
    // What runs over into the next column is overwritten with that.
    for (; j * source.rows() + source.padded_rows() <= source.rows() * source.cols(); ++j) {
      down(source,
           [&](AtPiece at) D3ROC_INLINED { store_piece(&packed(at.row, j), at(source, j)); });
    }
  }
  for (; j < source.cols(); ++j) copy(column(packed, j), column(source, j));
}

template <class Target, class Source, class T>
D3ROC_INLINE void add_multiple(Target&& target, const Source& source, const T& factor) {
  assign(target,
         [&](auto at, int j) D3ROC_INLINED { return at(target, j) + factor * at(source, j); });
}

/// The pieces of a product of two columns, summed, with nothing from past their end.
template <class A, class B>
D3ROC_INLINE Piece partial_dot(const A& a, int j, const B& b) {
  const AtPiece last{a.padded_rows() - kPiece};
  Piece sum = last(a, j) * last(b);
  if constexpr (A::kRows < 0) sum = splice(sum, a.rows() - last.row, Piece{});
  for (AtPiece at{0}; at.row < last.row; at.row += kPiece) sum += at(a, j) * at(b);
  return sum;
}

template <class A, class B>
D3ROC_INLINE auto dot(const A& a, const B& b) {
  if constexpr (A::kHasPieces) {
    return total(partial_dot(a, 0, b));
  } else {
    auto sum = a[0] * b[0];
    for (int i = 1; i < a.rows(); ++i) sum += a[i] * b[i];
    return sum;
  }
}

template <class Vector>
D3ROC_INLINE auto sum_of(const Vector& vector) {
  if constexpr (Vector::kHasPieces) {
    const AtPiece last{vector.padded_rows() - kPiece};
    Piece sum = splice(last(vector), vector.rows() - last.row, Piece{});
    for (AtPiece at{0}; at.row < last.row; at.row += kPiece) sum += at(vector);
    return total(sum);
  } else {
    auto sum = vector[0];
    for (int i = 1; i < vector.rows(); ++i) sum += vector[i];
    return sum;
  }
}

/// Whether there is a column `left + i`, for a `left` at which a square of pieces starts.
template <class Matrix>
D3ROC_INLINE bool has_column(const Matrix& matrix, int left, int i) {
  constexpr int kLeast =
      Matrix::kColumns < kDynamic ? (kDynamic - Matrix::kColumns - 1) * kPiece : 0;
  return left < kLeast || left + i < matrix.cols();
}
template <class Matrix>
D3ROC_INLINE int nearest_column(const Matrix& matrix, int left, int i) {
  return has_column(matrix, left, i) ? left + i : left;
}

/// The square of `source` from (top, left) on, transposed.
template <class Source>
D3ROC_INLINE void load_flipped(const Source& source, int top, int left, Piece (&square)[kPiece]) {
  for (int i = 0; i < kPiece; ++i)
    square[i] = AtPiece{top}(source, nearest_column(source, left, i));
  flip(square);
}

template <class Target, class Source>
D3ROC_INLINE void set_transpose(Target&& target, const Source& source) {
  if constexpr (Plain<Target>::kHasPieces && Source::kHasPieces) {
    down(source, [&](AtPiece from) D3ROC_INLINED {
      down(target, [&](AtPiece to) D3ROC_INLINED {
        Piece square[kPiece];
        load_flipped(source, from.row, to.row, square);
        for (int i = 0; i < kPiece; ++i) {
          if (has_column(target, from.row, i)) to.set(target, from.row + i, square[i]);
        }
      });
    });
  } else {
    for (int j = 0; j < target.cols(); ++j) {
      for (int i = 0; i < target.rows(); ++i) target(i, j) = source(j, i);
    }
  }
}

/// Mirrors the lower triangle. Rounding leaves a skew part, which unstable dynamics would amplify
/// at every stage.
template <class Square>
D3ROC_INLINE void symmetrize(Square& matrix) {
  if constexpr (Square::kHasPieces) {
    down(matrix, [&](AtPiece from) D3ROC_INLINED {
      down(matrix, [&](AtPiece to) D3ROC_INLINED {
        if (to.row > from.row) return;
        Piece square[kPiece];
        load_flipped(matrix, from.row, to.row, square);
        for (int i = 0; i < kPiece; ++i) {
          const int j = from.row + i;
          if (has_column(matrix, from.row, i))
            to.set(matrix, j, to.row < from.row ? square[i] : splice(square[i], i, to(matrix, j)));
        }
      });
    });
  } else {
    for (int j = 0; j < matrix.cols(); ++j) {
      for (int i = 0; i < j; ++i) matrix(i, j) = matrix(j, i);
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
