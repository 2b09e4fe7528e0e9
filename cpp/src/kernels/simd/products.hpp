// Matrix products that never allocate. Doubles of fixed size are Eigen's, and those of dynamic size
// go tile by tile. Plain loops are faster on packs, which fill a register by themselves, and on
// columns too short to fill one.
#pragma once

#include "kernels/simd/eigen.hpp"
#include "kernels/simd/storage.hpp"
#include "kernels/simd/tiles.hpp"
#include "kernels/simd/vector_products.hpp"

namespace d3roc::D3ROC_ISA {

/// Only the second factor of a product may be one.
template <class Source>
struct Transposed {
  D3ROC_INLINE const auto& operator()(int i, int j) const { return source(j, i); }
  std::conditional_t<(Source::kRows < 0), Source, const Source&> source;  // a view is copied
};

template <class Source>
D3ROC_INLINE Transposed<Source> transposed(const Source& source) {
  return {source};
}

/// The base of a product that is added to nothing.
struct Zero {};

/// Of a result that is known to be symmetric, the lower triangle is enough.
enum class Fill : std::uint8_t { kWhole, kLower };

template <class Source>
D3ROC_INLINE auto as_eigen(const Source& block) {
  constexpr int kOrder =
      Source::kRows == 1 && Source::kColumns != 1 ? Eigen::RowMajor : Eigen::ColMajor;
  using Matrix = Eigen::Matrix<double, Source::kRows, Source::kColumns, kOrder>;
  return Eigen::Map<const Matrix, 0, Eigen::OuterStride<Source::kStride>>(&block[0]);
}
template <class Source>
D3ROC_INLINE auto as_eigen(const Transposed<Source>& matrix) {
  constexpr int kOrder =
      Source::kRows == 1 && Source::kColumns != 1 ? Eigen::ColMajor : Eigen::RowMajor;
  using Matrix = Eigen::Matrix<double, Source::kColumns, Source::kRows, kOrder>;
  static_assert(Source::kStride == Source::kRows);
  return Eigen::Map<const Matrix>(&matrix.source[0]);
}

template <class T, class Base>
D3ROC_INLINE T entry_of(const Base& base, int i, int j) {
  if constexpr (std::is_same_v<Base, Zero>) {
    return -0.0;  // unlike +0, adding it changes nothing, so the compiler leaves it out
  } else {
    return base(i, j);
  }
}

/// The Rows × Columns entries from (top, left) on. Their sums stay in registers, and share loads.
template <int Rows, int Columns, class Target, class Base, class A, class B>
D3ROC_INLINE void multiply_entries(Target& target, const Base& base, const A& a, const B& b,
                                   int top, int left) {
  using T = typename Target::Number;
  T sums[Columns][Rows];
  for (int j = 0; j < Columns; ++j) {
    for (int i = 0; i < Rows; ++i) sums[j][i] = entry_of<T>(base, top + i, left + j);
  }
  for (int k = 0; k < a.cols(); ++k) {
    for (int j = 0; j < Columns; ++j) {
      for (int i = 0; i < Rows; ++i) sums[j][i] += a(top + i, k) * b(k, left + j);
    }
  }
  for (int j = 0; j < Columns; ++j) {
    for (int i = 0; i < Rows; ++i) target(top + i, left + j) = sums[j][i];
  }
}

template <Fill How, class Target, class Base, class A, class B>
__attribute__((noinline)) void multiply_packs(Target target, Base base, A a, B b) {
  const auto panel = [&](auto columns, int left) D3ROC_INLINED {
    int top = How == Fill::kLower ? left : 0;
    for (; top + 4 <= target.rows(); top += 4)
      multiply_entries<4, columns>(target, base, a, b, top, left);
    for (; top + 2 <= target.rows(); top += 2)
      multiply_entries<2, columns>(target, base, a, b, top, left);
    for (; top < target.rows(); ++top) multiply_entries<1, columns>(target, base, a, b, top, left);
  };
  constexpr int kColumns = kLanes == 8 ? 4 : 2;  // AVX-512 has twice the registers
  int left = 0;
  for (; left + kColumns <= target.cols(); left += kColumns)
    panel(std::integral_constant<int, kColumns>{}, left);
  for (; left < target.cols(); ++left) panel(std::integral_constant<int, 1>{}, left);
}

/// target = base + a b. The base may be the target.
template <Fill How = Fill::kWhole, class Target, class Base, class A, class B>
D3ROC_INLINE void set_sum(Target& target, const Base& base, const A& a, const B& b) {
  constexpr bool kHasBase = !std::is_same_v<Base, Zero>;
  if constexpr (Target::kRows < 0 && Target::kHasPieces) {
    static_assert(Target::kStride == kPadded);
    const double* start = nullptr;
    int stride = 0;
    if constexpr (kHasBase) start = &base[0], stride = base.stride();
    multiply_tiles<Target::kPieces>({&target[0], start, &a[0], &b(0, 0), stride, a.stride(),
                                     &b(0, 1) - &b(0, 0), &b(1, 0) - &b(0, 0), target.rows(),
                                     target.cols(), a.cols(), How == Fill::kLower});
  } else if constexpr (Target::kRows == kDynamic) {
    multiply_packs<How>(target, base, a, b);
  } else if constexpr (Target::kHasPieces && Target::kRows % 4 == 0) {
    Eigen::Map<Eigen::Matrix<double, Target::kRows, Target::kColumns>> result(&target[0]);
    if constexpr (kHasBase) result = as_eigen(base) + as_eigen(a).lazyProduct(as_eigen(b));
    if constexpr (!kHasBase) result = as_eigen(a).lazyProduct(as_eigen(b));
  } else {
    // Doubles take whole pieces while they last.
    constexpr int kWhole =
        kIsPack<typename Target::Number> || Target::kRows < 4 ? 0 : Target::kRows & -kPiece;
    for (int j = 0; j < target.cols(); ++j) {
      if constexpr (kWhole > 0) {
        for (AtPiece at{0}; at.row < kWhole; at.row += kPiece) {
          if (How == Fill::kLower && at.row + kPiece <= j) continue;
          Piece sum = at(a) * b(0, j);
          if constexpr (kHasBase) sum += at(base, j);
          for (int k = 1; k < a.cols(); ++k) sum += at(a, k) * b(k, j);
          at.set(target, j, sum);
        }
      }
      for (int i = kWhole; i < target.rows(); ++i) {
        if (How == Fill::kWhole || i >= j) multiply_entries<1, 1>(target, base, a, b, i, j);
      }
    }
  }
}

template <Fill How = Fill::kWhole, class Target, class A, class B>
D3ROC_INLINE void set_product(Target& target, const A& a, const B& b) {
  set_sum<How>(target, Zero{}, a, b);
}
template <Fill How = Fill::kWhole, class Target, class A, class B>
D3ROC_INLINE void add_product(Target& target, const A& a, const B& b) {
  set_sum<How>(target, target, a, b);
}

/// square += first_gain first first' + second_gain second second'.
template <class Square, class Vector, class T>
D3ROC_INLINE void add_squares(Square& square, const Vector& first, const T& first_gain,
                              const Vector& second, const T& second_gain) {
  if constexpr (Square::kStride == kPadded) {
    add_two_squares<Square::kPieces>(&square[0], square.rows(), &first[0], first_gain, &second[0],
                                     second_gain);
  } else {
    down(square, [&](auto at) D3ROC_INLINED {
      const auto one = first_gain * at(first);
      const auto other = second_gain * at(second);
      for (int j = 0; j < square.cols(); ++j) {
        if (!Square::kHasPieces && j > at.row) continue;
        const auto sum = at(square, j) + one * first[j] + other * second[j];
        at.set(square, j, sum);
        if constexpr (!Square::kHasPieces) square(j, at.row) = sum;
      }
    });
  }
}

}  // namespace d3roc::D3ROC_ISA
