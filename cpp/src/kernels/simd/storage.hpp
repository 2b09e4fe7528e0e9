// Memory for the kernels: allocated in set-up, and viewed as blocks afterwards.
#pragma once

#include <cstddef>
#include <memory>
#include <new>

#include "boundary/kernel_table.hpp"
#include "kernels/simd/block.hpp"

namespace d3roc::D3ROC_ISA {

/// On the stack where the size is fixed, so that it can live in registers.
template <class T, int Rows, int Columns = 1>
using Temporary =
    std::conditional_t<(Rows < 0), View<T, Rows, Columns, kIsPack<T> ? kDynamic : kPadded>,
                       Block<T[Rows < 0 ? 1 : Rows * Columns], Rows, Columns>>;

/// Hands out temporaries, those of dynamic size from preallocated memory.
template <class T>
class Arena {
 public:
  explicit Arena(T* memory) : next_(memory) {}

  template <int Rows, int Columns = 1>
  D3ROC_INLINE Temporary<T, Rows, Columns> take(int rows, int columns = 1) {
    Temporary<T, Rows, Columns> block;
    if constexpr (Rows < 0) {
      block = {next_, rows, columns, kIsPack<T> ? rows : padded(rows)};
      next_ += block.stride() * columns;
    }
    return block;
  }

 private:
  T* next_;
};

template <class T>
D3ROC_INLINE void store_lanes(const MaskOf<T>& mask, const T* source, std::ptrdiff_t count,
                              T* target) {
  if (!any(mask)) return;
  for (std::ptrdiff_t i = 0; i < count; ++i)
    target[i] = kIsPack<T> ? select(mask, source[i], target[i]) : source[i];
}

/// A block of zeros for each stage.
template <class T>
class Series {
 public:
  Series() = default;
  Series(std::ptrdiff_t stages, std::ptrdiff_t size) : Series(unset(stages, size)) {
    for (std::ptrdiff_t i = 0; i < count_; ++i) new (values_.get() + i) T();
  }

  /// For what is always written before it is read: pages that are never used then cost nothing.
  static Series unset(std::ptrdiff_t stages, std::ptrdiff_t size) {
    Series series;
    series.count_ = stages * size;
    if (series.count_ == 0) return series;
    // A piece may run over, and portable code hands its series to kernels with wider pieces.
    static_assert(kPiece <= detail::kWidestPiece);
    const std::size_t bytes = sizeof(T) * stages * size + sizeof(double) * detail::kWidestPiece;
    series.values_.reset(static_cast<T*>(::operator new(bytes, kAlignment)));
    series.stride_ = size;
    return series;
  }

  /// One block that every stage sees.
  static Series shared(std::ptrdiff_t size) {
    Series series(1, size);
    series.stride_ = 0;
    return series;
  }

  D3ROC_INLINE T* operator[](std::ptrdiff_t stage) { return values_.get() + stage * stride_; }
  D3ROC_INLINE const T* operator[](std::ptrdiff_t stage) const {
    return values_.get() + stage * stride_;
  }
  /// The first stages as one vector.
  D3ROC_INLINE View<T, kDynamic> flat(int stages) const {
    return {values_.get(), static_cast<int>(stages * stride_)};
  }
  bool is_shared() const { return stride_ == 0; }

  void copy_lanes(const MaskOf<T>& mask, const Series& source) {
    store_lanes(mask, source[0], count_, values_.get());
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Release {
    void operator()(T* values) const { ::operator delete(values, kAlignment); }
  };

  std::unique_ptr<T, Release> values_;
  std::ptrdiff_t count_ = 0;
  std::ptrdiff_t stride_ = 0;
};

/// The sizes of the state, the control and the disturbance, as a Block has them. Layout explains
/// them. The state's is fixed only if it is the model's own, and the others' then are too.
template <int N, int M, int K = 0>
struct Sizes {
  static constexpr bool kIsFixed = N > 0;
  static constexpr int kN = N;
  static constexpr int kM = M;
  static constexpr int kK = K;
  static constexpr int kZ = kIsFixed ? N + M : kDynamic;
  static constexpr int kA = K == kDynamic ? kDynamic : N + K;
  /// For the columns of the noise, which a kernel of fixed size pads.
  static constexpr int kC = kIsFixed ? N : kDynamic;

  D3ROC_INLINE int n() const { return kIsFixed ? N : states; }
  D3ROC_INLINE int m() const { return M == kDynamic ? controls : M; }
  D3ROC_INLINE int k() const { return K == kDynamic ? disturbances : K; }
  D3ROC_INLINE int z() const { return n() + m(); }
  D3ROC_INLINE int a() const { return n() + k(); }

  int states;
  int controls;
  int disturbances;
};

using AnySizes = Sizes<kDynamic, kDynamic, kDynamic>;
template <int Count>
using SizesInPieces = Sizes<in_pieces(Count), kDynamic>;

/// A row times a vector.
template <class Entry, class T>
D3ROC_INLINE T row_times(const Entry* row, const T* vector, int size) {
  T sum = row[0] * vector[0];
  for (int j = 1; j < size; ++j) sum += row[j] * vector[j];
  return sum;
}

}  // namespace d3roc::D3ROC_ISA
