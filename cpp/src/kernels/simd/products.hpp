// Matrix products that never allocate. On doubles they are Eigen's, vectorised within the matrix.
// Plain loops are faster on packs, which fill a register by themselves, and on columns too short
// to fill one; they can also skip half of a symmetric result. Dynamic sizes go tile by tile:
// Eigen's general product spends longer packing such small matrices than multiplying them.
#pragma once

#include "kernels/simd/eigen.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

static_assert(kDynamic == Eigen::Dynamic);

template <class Source>
struct Transposed {
  D3ROC_INLINE int cols() const { return source.rows(); }
  D3ROC_INLINE const auto& operator()(int i, int j) const { return source(j, i); }
  std::conditional_t<Source::kRows == kDynamic, Source, const Source&> source;  // a view is copied
};

template <class Source>
D3ROC_INLINE Transposed<Source> transposed(const Source& source) {
  return {source};
}

template <class Storage, int Rows, int Columns>
D3ROC_INLINE auto as_eigen(const Block<Storage, Rows, Columns>& block) {
  return Eigen::Map<const Eigen::Matrix<double, Rows, Columns>>(&block[0], block.rows(),
                                                                block.cols());
}
template <class Source>
D3ROC_INLINE auto as_eigen(const Transposed<Source>& matrix) {
  const auto& source = matrix.source;
  constexpr int kOrder =
      Source::kRows == 1 && Source::kColumns != 1 ? Eigen::ColMajor : Eigen::RowMajor;
  return Eigen::Map<const Eigen::Matrix<double, Source::kColumns, Source::kRows, kOrder>>(
      &source[0], source.cols(), source.rows());
}

/// Rounding leaves a skew part, which unstable dynamics would amplify at every stage.
template <class Square>
D3ROC_INLINE void symmetrize(Square& matrix) {
  if constexpr (Square::kRows == 4 && !kIsPack<typename Square::Number>) {
    // A column at a time, so that the loads that follow do not stall.
    const auto lower = [copy = matrix](int i, int j) { return i < j ? copy(j, i) : copy(i, j); };
    for (int j = 0; j < 4; ++j)
      *reinterpret_cast<FourDoubles*>(&matrix(0, j)) =
          FourDoubles{lower(0, j), lower(1, j), lower(2, j), lower(3, j)};
    return;
  }
  for (int j = 0; j < matrix.cols(); ++j) {
    for (int i = 0; i < j; ++i) matrix(i, j) = matrix(j, i);
  }
}

enum class Write : std::uint8_t { kSet, kAdd, kAddSymmetric };

/// The Rows × Columns entries from (top, left) on. Their sums stay in registers, and share loads.
template <int Rows, int Columns, Write How, class Target, class A, class B>
D3ROC_INLINE void product_tile(Target& target, const A& a, const B& b, int top, int left) {
  using T = typename Target::Number;
  if constexpr (kIsPack<T> || Rows == 1) {
    T sums[Columns][Rows];
    for (int j = 0; j < Columns; ++j) {
      for (int i = 0; i < Rows; ++i)
        sums[j][i] = How == Write::kSet ? 0.0 : target(top + i, left + j);
    }
    for (int k = 0; k < a.cols(); ++k) {
      for (int j = 0; j < Columns; ++j) {
        for (int i = 0; i < Rows; ++i) sums[j][i] += a(top + i, k) * b(k, left + j);
      }
    }
    for (int j = 0; j < Columns; ++j) {
      for (int i = 0; i < Rows; ++i) target(top + i, left + j) = sums[j][i];
    }
  } else {
    using Piece = Eigen::Array<double, Rows, 1>;
    const auto piece = [&](int j) { return Eigen::Map<Piece>(&target(top, left + j)); };
    Piece sums[Columns];
    for (int j = 0; j < Columns; ++j)
      sums[j] = How == Write::kSet ? Piece(Piece::Zero()) : Piece(piece(j));
    for (int k = 0; k < a.cols(); ++k) {
      const Piece factor = as_eigen(a).template block<Rows, 1>(top, k);
      for (int j = 0; j < Columns; ++j) sums[j] += factor * b(k, left + j);
    }
    for (int j = 0; j < Columns; ++j) piece(j) = sums[j];
  }
}

template <int Columns, Write How, class Target, class A, class B>
D3ROC_INLINE void product_panel(Target& target, const A& a, const B& b, int left) {
  constexpr int kTall = kLanes == 4 ? 12 : 8;  // as many sums as the registers hold
  const int rows = target.rows();
  int top = How == Write::kAddSymmetric ? left - left % 4 : 0;
  if constexpr (!kIsPack<typename Target::Number>) {
    for (; top + kTall <= rows; top += kTall)
      product_tile<kTall, Columns, How>(target, a, b, top, left);
    for (; kTall > 8 && top + 8 <= rows; top += 8)
      product_tile<8, Columns, How>(target, a, b, top, left);
  }
  for (; top + 4 <= rows; top += 4) product_tile<4, Columns, How>(target, a, b, top, left);
  for (; top + 2 <= rows; top += 2) product_tile<2, Columns, How>(target, a, b, top, left);
  for (; top < rows; ++top) product_tile<1, Columns, How>(target, a, b, top, left);
}

template <Write How, class Target, class A, class B>
__attribute__((noinline, flatten)) void tiled_product(Target target, A a, B b) {
  // A tile of packs needs four times the registers, of which AVX-512 has twice as many.
  constexpr int kColumns =
      kLanes == 8 || (kLanes == 4 && !kIsPack<typename Target::Number>) ? 4 : 2;
  int left = 0;
  for (; left + kColumns <= target.cols(); left += kColumns) {
    product_panel<kColumns, How>(target, a, b, left);
  }
  for (; left < target.cols(); ++left) product_panel<1, How>(target, a, b, left);
  if constexpr (How == Write::kAddSymmetric) symmetrize(target);
}

template <Write How, class Target, class A, class B>
D3ROC_INLINE void product(Target& target, const A& a, const B& b) {
  using T = typename Target::Number;
  if constexpr (Target::kRows == kDynamic) {
    tiled_product<How>(target, a, b);
  } else if constexpr (kIsPack<T> || Target::kRows % 4 != 0) {
    for (int j = 0; j < target.cols(); ++j) {
      for (int i = 0; i < target.rows(); ++i) {
        if (How == Write::kAddSymmetric && i < j) continue;
        T sum = How == Write::kSet ? a(i, 0) * b(0, j) : target(i, j) + a(i, 0) * b(0, j);
        for (int k = 1; k < a.cols(); ++k) sum += a(i, k) * b(k, j);
        target(i, j) = sum;
        if constexpr (How == Write::kAddSymmetric) target(j, i) = sum;
      }
    }
  } else {
    Eigen::Map<Eigen::Matrix<double, Target::kRows, Target::kColumns>> result(
        &target[0], target.rows(), target.cols());
    if constexpr (How == Write::kSet) result = as_eigen(a).lazyProduct(as_eigen(b));
    if constexpr (How != Write::kSet) result += as_eigen(a).lazyProduct(as_eigen(b));
  }
}

template <class Target, class A, class B>
D3ROC_INLINE void set_product(Target& target, const A& a, const B& b) {
  product<Write::kSet>(target, a, b);
}
template <class Target, class A, class B>
D3ROC_INLINE void add_product(Target& target, const A& a, const B& b) {
  product<Write::kAdd>(target, a, b);
}
/// For a sum that is known to be symmetric.
template <class Target, class A, class B>
D3ROC_INLINE void add_symmetric_product(Target& target, const A& a, const B& b) {
  product<Write::kAddSymmetric>(target, a, b);
}

/// target = factor source, or with kAdd that is added. Written entry by entry, a vector of doubles
/// would stall the whole-register loads that follow.
template <Write How, class Target, class Source, class T>
D3ROC_INLINE void scale_into(Target& target, const Source& source, const T& factor) {
  if constexpr (kIsPack<T> || Target::kRows % 4 != 0) {
    for (int i = 0; i < target.size(); ++i)
      target[i] = How == Write::kSet ? factor * source[i] : target[i] + factor * source[i];
  } else {
    Eigen::Map<Eigen::Matrix<double, Target::kRows, Target::kColumns>> result(&target[0]);
    if constexpr (How == Write::kSet) result = factor * as_eigen(source);
    if constexpr (How != Write::kSet) result += factor * as_eigen(source);
  }
}

template <class A, class B>
D3ROC_INLINE auto dot(const A& a, const B& b) {
  auto sum = a[0] * b[0];
  for (int i = 1; i < a.size(); ++i) sum += a[i] * b[i];
  return sum;
}

/// target += matrix' vector, by columns, which is how the matrix lies in memory.
template <class Target, class Matrix, class Vector>
D3ROC_INLINE void add_transposed_product(Target& target, const Matrix& matrix,
                                         const Vector& vector) {
  for (int j = 0; j < matrix.cols(); ++j) {
    using T = typename Target::Number;
    const View<const T, Matrix::kRows> column{&matrix(0, j), matrix.rows()};
    if constexpr (kIsPack<T>) {
      target[j] += dot(column, vector);
    } else {
      target[j] += as_eigen(column).dot(as_eigen(vector));
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
