// The point y nearest to the origin with a_i' y <= b_i, by the dual active-set method of Lawson and
// Hanson. Rows are handed in only once they matter.
//
// Each row gives way a little: by its softness times its multiplier. So there is always a solution,
// dependent rows do no harm, and where rows conflict the softer one yields.
#pragma once

#include <cstring>

#include "kernels/simd/products.hpp"

namespace d3roc::D3ROC_ISA {

class ActiveSet {
 public:
  struct Row {
    int id = 0;
    int length = 0;  ///< its entries from here on are zero
    double bound = 0;
    double multiplier = 0;
    double norm = 1;  ///< by which the caller divided it
    double* entries = nullptr;
  };

  ActiveSet(int capacity, int size)
      : capacity_(capacity),
        rows_(1, capacity),
        entries_(Series<double>::unset(capacity, size)),
        factor_(Series<double>::unset(capacity, capacity)),
        target_(Series<double>::unset(1, capacity)) {
    for (int i = 0; i < capacity; ++i) rows_[0][i].entries = entries_[i];
  }

  int size() const { return size_; }
  bool is_full() const { return size_ == capacity_; }
  const Row& operator[](int i) const { return rows_[0][i]; }
  Row& operator[](int i) { return rows_[0][i]; }
  void clear() { size_ = 0; }

  /// Fill this in, and then call `add`.
  Row& vacant() { return rows_[0][size_]; }

  /// Extends the Cholesky factor of A A' + softness.
  void add(double softness) {
    Row& row = vacant();
    double* const last = factor_[size_];
    double rest = overlap(row, row) + softness;
    for (int j = 0; j < size_; ++j) {
      last[j] = (overlap(row, rows_[0][j]) - prefix_dot(last, factor_[j], j)) / factor_[j][j];
      rest -= last[j] * last[j];
    }
    last[size_++] = sqrt(max(rest, softness));
    row.multiplier = 0;
  }

  /// Finds the multipliers, and drops the rows whose own would be negative, calling dropped(id).
  template <class Dropped>
  void solve(Dropped dropped) {
    double* const target = target_[0];
    for (;;) {
      // By the inverse, so that no division waits for the entry before.
      for (int i = 0; i < size_; ++i) {
        target[i] = (-rows_[0][i].bound - prefix_dot(factor_[i], target, i)) * (1 / factor_[i][i]);
      }
      for (int i = size_ - 1; i >= 0; --i) {
        target[i] *= 1 / factor_[i][i];
        subtract(target[i], factor_[i], i, target);
      }
      int blocking = -1;
      double length = 1;
      for (int i = 0; i < size_; ++i) {
        if (!(target[i] < 0)) continue;
        const double reach = rows_[0][i].multiplier / (rows_[0][i].multiplier - target[i]);
        if (blocking >= 0 && (reach > length || (reach == length && target[i] > target[blocking])))
          continue;
        blocking = i;
        length = reach;
      }
      for (int i = 0; i < size_; ++i) {
        double& multiplier = rows_[0][i].multiplier;
        multiplier = max(multiplier + length * (target[i] - multiplier), 0.0);
      }
      if (blocking < 0) return;
      dropped(rows_[0][blocking].id);
      remove(blocking);
    }
  }

  /// Adds the solution y to `point`.
  void add_solution(double* point) const {
    for (int i = 0; i < size_; ++i) {
      const Row& row = rows_[0][i];
      subtract(row.multiplier, row.entries, row.length, point);
    }
  }

  static double prefix_dot(const double* a, const double* b, int count) {
    if (count < kLong) return count > 0 ? row_times(a, b, count) : 0;
    return Vector(a, count).dot(Vector(b, count));
  }

 private:
  using Vector = Eigen::Map<const Eigen::VectorXd>;
  /// Shorter vectors go entry by entry, and spare Eigen's set-up.
  static constexpr int kLong = 8;

  static void subtract(double factor, const double* source, int count, double* target) {
    if (count >= kLong) {
      Eigen::Map<Eigen::VectorXd>(target, count) -= factor * Vector(source, count);
    } else {
      for (int i = 0; i < count; ++i) target[i] -= factor * source[i];
    }
  }

  static double overlap(const Row& a, const Row& b) {
    return prefix_dot(a.entries, b.entries, a.length < b.length ? a.length : b.length);
  }

  // The rows below move up, and rotations clear what then lies above the diagonal.
  void remove(int index) {
    const Row freed = rows_[0][index];
    for (int i = index; i + 1 < size_; ++i) {
      rows_[0][i] = rows_[0][i + 1];
      std::memcpy(factor_[i], factor_[i + 1], sizeof(double) * (i + 2));
    }
    rows_[0][--size_] = freed;
    for (int j = index; j < size_; ++j) {
      const double radius =
          sqrt(factor_[j][j] * factor_[j][j] + factor_[j][j + 1] * factor_[j][j + 1]);
      const double cosine = factor_[j][j] / radius;
      const double sine = factor_[j][j + 1] / radius;
      for (int i = j; i < size_; ++i) {
        const double left = factor_[i][j];
        factor_[i][j] = cosine * left + sine * factor_[i][j + 1];
        factor_[i][j + 1] = cosine * factor_[i][j + 1] - sine * left;
      }
    }
  }

  int capacity_;
  int size_ = 0;
  Series<Row> rows_;
  Series<double> entries_;
  Series<double> factor_;
  Series<double> target_;
};

}  // namespace d3roc::D3ROC_ISA
