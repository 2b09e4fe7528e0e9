// Matrix products that never allocate. On doubles they are Eigen's, vectorised within the matrix.
// Plain loops are faster on packs, which fill a register by themselves, and on columns too short
// to fill one; they can also skip half of a symmetric result.
#pragma once

#include "eigen.hpp"
#include "storage.hpp"

namespace d3roc::D3ROC_ISA {

static_assert(kDynamic == Eigen::Dynamic);

template <class Source>
struct Transposed {
  D3ROC_INLINE int cols() const { return source.rows(); }
  D3ROC_INLINE const auto& operator()(int i, int j) const { return source(j, i); }
  const Source& source;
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

template <class Result, class A, class B>
__attribute__((noinline)) void add_dynamic_product(Result result, const A& a, const B& b) {
  result.noalias() += a * b;
}

enum class Write : std::uint8_t { kSet, kAdd, kAddSymmetric };

template <Write How, class Target, class A, class B>
D3ROC_INLINE void product(Target& target, const A& a, const B& b) {
  using T = typename Target::Number;
  if constexpr (kIsPack<T> || (Target::kRows != kDynamic && Target::kRows % 4 != 0)) {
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
    if constexpr (How == Write::kSet) target.fill(0.0);
    if constexpr (Target::kRows == kDynamic) {
      add_dynamic_product(result, as_eigen(a), as_eigen(b));
    } else {
      result += as_eigen(a).lazyProduct(as_eigen(b));
    }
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

/// Rounding leaves a skew part, which unstable dynamics would amplify at every stage.
template <class Square>
D3ROC_INLINE void symmetrize(Square& matrix) {
  for (int j = 0; j < matrix.cols(); ++j) {
    for (int i = 0; i < j; ++i) matrix(i, j) = matrix(j, i);
  }
}

template <class A, class B>
D3ROC_INLINE auto dot(const A& a, const B& b) {
  auto sum = a[0] * b[0];
  for (int i = 1; i < a.size(); ++i) sum += a[i] * b[i];
  return sum;
}

}  // namespace d3roc::D3ROC_ISA
