// A covariance in each lane, as L D L' with a unit lower triangular L (Thornton and Bierman, 1977).
// It cannot lose its sign, and takes no square root.
//
// A prediction writes it as W diag(weights) W', which `factorize` brings back to that form.
#pragma once

#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

class LaneCovariance {
 public:
  /// W has room for `spare` more columns than L.
  LaneCovariance(int size, int spare)
      : size_(size),
        factor_(size, size),
        diagonal_(1, size),
        rows_(size, size + spare),
        weights_(1, size + spare),
        first_(1, size),
        second_(1, size + spare),
        listed_(1, size + spare) {}

  /// Of L. Just before a prediction, a caller may mix its rows.
  Pack* column(int j) { return factor_[j]; }
  Pack* row(int i) { return rows_[i]; }  ///< of W
  int columns() const { return columns_; }

  /// Whether D is as it was at the last prediction, in all lanes and nearly to its last digit.
  bool has_settled() const {
    for (int j = 0; j < size_; ++j) {
      if (any(!(abs(diagonal_[0][j] - weights_[0][j]) <= 1e-13 * diagonal_[0][j]))) return false;
    }
    return true;
  }

  /// W becomes zero, with the weights of D.
  void start_prediction() {
    columns_ = size_;
    for (int j = 0; j < size_; ++j) weights_[0][j] = diagonal_[0][j];
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j < size_; ++j) rows_[i][j] = 0.0;
    }
  }

  /// Row i of W gains `slope` times row `source` of L, of which only the first columns count.
  void add_row(int i, Pack slope, int source, int columns) {
    Pack* __restrict const target = rows_[i];
    const Pack* entry = factor_[0] + source;
#pragma GCC unroll 2
    for (int j = 0; j < columns; ++j, entry += size_) target[j] += slope * *entry;
  }

  /// Independent noise. Returns its column in W, which starts as zeros.
  int add_column(Pack variance = 1.0) {
    for (int i = 0; i < size_; ++i) rows_[i][columns_] = 0.0;
    weights_[0][columns_] = variance;
    return columns_++;
  }

  /// Of a row of W.
  Pack variance(int i) const {
    Pack sum = 0.0;
    for (int j = 0; j < columns_; ++j) sum += weights_[0][j] * rows_[i][j] * rows_[i][j];
    return sum;
  }

  /// Weighted Gram-Schmidt. Most rows of W are sparse, so each lists the columns that it has.
  void factorize() {
    for (int i = 0; i < size_; ++i) {
      int count = 0;
      Pack square = 0.0;
      for (int j = 0; j < columns_; ++j) {
        const Pack weighted = second_[0][count] = weights_[0][j] * rows_[i][j];
        square += weighted * rows_[i][j];
        listed_[0][count] = j;
        count += any(weighted != 0.0) ? 1 : 0;
      }
      diagonal_[0][i] = square;
      const Pack inverse = select(square > 1e-280, 1.0 / square, 0.0);
      for (int r = 0; r <= i; ++r) factor_[i][r] = r == i ? 1.0 : 0.0;
      int r = i + 1;
      for (; r + 4 <= size_; r += 4) project<4>(i, r, count, inverse);
      for (; r + 2 <= size_; r += 2) project<2>(i, r, count, inverse);
      if (r < size_) project<1>(i, r, count, inverse);
    }
  }

  /// Takes a reading of slope' s, where `listed` has the positions of the slopes that are not zero,
  /// in order. Returns its whole variance, and writes its covariance with each variable.
  Pack condition(const Pack* slope, const int* listed, int count, Pack noise, Pack* shared) {
    const int end = count > 0 ? listed[count - 1] + 1 : 0;
    Pack* const along = first_[0];
    for (int j = 0; j < end; ++j) {
      along[j] = 0.0;
      for (int i = 0; i < count; ++i) along[j] += slope[listed[i]] * factor_[j][listed[i]];
    }
    for (int i = 0; i < size_; ++i) shared[i] = 0.0;
    Pack variance = noise;
    Pack inverse = 1.0 / variance;
    for (int j = end - 1; j >= 0; --j) {
      if (!any(along[j] != 0.0)) continue;
      const Pack weighted = diagonal_[0][j] * along[j];
      const Pack turn = along[j] * inverse;
      const Pack before = variance;
      variance += weighted * along[j];
      inverse = 1.0 / variance;
      diagonal_[0][j] *= before * inverse;
      Pack* const own = factor_[j];
#pragma GCC unroll 2
      for (int i = j + 1, size = size_; i < size; ++i) {
        const Pack entry = own[i];
        const Pack so_far = shared[i];
        own[i] = entry - turn * so_far;
        shared[i] = so_far + weighted * entry;
      }
      shared[j] = weighted;
    }
    return variance;
  }

 private:
  // Takes row i out of the rows from `first` on. Several share each load.
  template <int Rows>
  D3ROC_INLINE void project(int i, int first, int count, Pack inverse) {
    const int* const listed = listed_[0];
    const Pack* const own = rows_[i];
    Pack* others[Rows];
    Pack overlaps[Rows];
    for (int r = 0; r < Rows; ++r) {
      others[r] = rows_[first + r];
      overlaps[r] = 0.0;
    }
    for (int j = 0; j < count; ++j) {
      for (int r = 0; r < Rows; ++r) overlaps[r] += second_[0][j] * others[r][listed[j]];
    }
    for (int r = 0; r < Rows; ++r) factor_[i][first + r] = overlaps[r] *= inverse;
    for (int j = 0; j < count; ++j) {
      const int at = listed[j];
      const Pack entry = own[at];
      for (int r = 0; r < Rows; ++r) others[r][at] -= overlaps[r] * entry;
    }
  }

  int size_;
  int columns_ = 0;
  Series<Pack> factor_;  ///< column after column
  Series<Pack> diagonal_;
  Series<Pack> rows_;
  Series<Pack> weights_;
  Series<Pack> first_;  ///< these three are scratch
  Series<Pack> second_;
  Series<int> listed_;
};

}  // namespace d3roc::D3ROC_ISA
