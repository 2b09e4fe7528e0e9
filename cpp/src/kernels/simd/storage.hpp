// Memory for the kernels: allocated in set-up, and viewed as small matrices afterwards.
#pragma once

#include <cstddef>
#include <memory>
#include <new>

#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

constexpr int kDynamic = -1;

using FourDoubles = double __attribute__((vector_size(32), aligned(8)));

/// A column-major matrix, over a pointer or an array of its own. Element-wise work is plain loops
/// over these: as Eigen expressions it took three times as long to compile.
template <class Storage, int Rows, int Columns>
struct Block {
  using Number = std::remove_cv_t<std::remove_pointer_t<std::decay_t<Storage>>>;
  static constexpr int kRows = Rows;
  static constexpr int kColumns = Columns;

  D3ROC_INLINE int rows() const { return Rows == kDynamic ? row_count : Rows; }
  D3ROC_INLINE int cols() const { return Columns == kDynamic ? column_count : Columns; }
  D3ROC_INLINE int size() const { return rows() * cols(); }
  D3ROC_INLINE auto& operator[](int i) { return data[i]; }
  D3ROC_INLINE const auto& operator[](int i) const { return data[i]; }
  D3ROC_INLINE auto& operator()(int i, int j) { return data[j * rows() + i]; }
  D3ROC_INLINE const auto& operator()(int i, int j) const { return data[j * rows() + i]; }

  D3ROC_INLINE void fill(double value) {
    for (int i = 0; i < size(); ++i) data[i] = value;
  }
  D3ROC_INLINE void load(const Number* source) { copy(source, size(), &data[0]); }
  /// From part of a larger matrix, whose columns are `stride` apart.
  D3ROC_INLINE void load(const Number* source, int stride) {
    for (int j = 0; j < cols(); ++j) copy(source + j * stride, rows(), &(*this)(0, j));
  }
  D3ROC_INLINE void store(Number* target) const { copy(&data[0], size(), target); }
  D3ROC_INLINE void store(Number* target, int stride) const {
    for (int j = 0; j < cols(); ++j) copy(&(*this)(0, j), rows(), target + j * stride);
  }

  // Whole registers of doubles move as such, so that the loads that follow do not stall.
  D3ROC_INLINE static void copy(const Number* source, int count, Number* target) {
    if constexpr (!kIsPack<Number> && Rows % 4 == 0) {
      for (int i = 0; i < count; i += 4)
        *reinterpret_cast<FourDoubles*>(target + i) =
            *reinterpret_cast<const FourDoubles*>(source + i);
    } else {
      for (int i = 0; i < count; ++i) target[i] = source[i];
    }
  }

  Storage data;
  int row_count = Rows;
  int column_count = Columns;
};

template <class T, int Rows, int Columns = 1>
using View = Block<T*, Rows, Columns>;

/// On the stack where the size is fixed, so that it can live in registers.
template <class T, int Rows, int Columns = 1>
using Temporary =
    std::conditional_t<Rows == kDynamic, View<T, Rows, Columns>,
                       Block<T[Rows == kDynamic ? 1 : Rows * Columns], Rows, Columns>>;

/// Hands out temporaries, those of dynamic size from preallocated memory.
template <class T>
class Arena {
 public:
  explicit Arena(T* memory) : next_(memory) {}

  template <int Rows, int Columns = 1>
  D3ROC_INLINE Temporary<T, Rows, Columns> take(int rows, int columns = 1) {
    Temporary<T, Rows, Columns> block;
    if constexpr (Rows == kDynamic) {
      block = {next_, rows, columns};
      next_ += rows * columns;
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
    series.values_.reset(static_cast<T*>(::operator new(sizeof(T) * stages * size, kAlignment)));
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

/// The sizes of the state, the control and the disturbance, known at compile time unless they are
/// kDynamic. Layout explains them.
template <int N, int M, int K = 0>
struct Sizes {
  static constexpr int kN = N;
  static constexpr int kM = M;
  static constexpr int kK = K;
  static constexpr int kZ = N == kDynamic ? kDynamic : N + M;
  static constexpr int kA = N == kDynamic ? kDynamic : N + K;

  D3ROC_INLINE int n() const { return N == kDynamic ? states : N; }
  D3ROC_INLINE int m() const { return M == kDynamic ? controls : M; }
  D3ROC_INLINE int k() const { return K == kDynamic ? disturbances : K; }
  D3ROC_INLINE int z() const { return n() + m(); }
  D3ROC_INLINE int a() const { return n() + k(); }

  int states;
  int controls;
  int disturbances;
};

using AnySizes = Sizes<kDynamic, kDynamic, kDynamic>;

/// A row times a vector.
template <class Entry, class T>
D3ROC_INLINE T row_times(const Entry* row, const T* vector, int size) {
  T sum = row[0] * vector[0];
  for (int j = 1; j < size; ++j) sum += row[j] * vector[j];
  return sum;
}

}  // namespace d3roc::D3ROC_ISA
