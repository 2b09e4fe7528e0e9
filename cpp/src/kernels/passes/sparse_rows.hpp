// The rows of A and B that lie beside the model's. A lag, an offset or a command that is under way
// has one or two entries in its row, so products take those one by one and leave the rows out.
#pragma once

#include "boundary/layout.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// Those of one of the two Jacobians, J, whose columns are these positions in z.
template <class T>
class SparseRows {
 public:
  using Source = View<const T, kDynamic, kDynamic>;
  using Target = View<T, kDynamic, kDynamic, kIsPack<T> ? kDynamic : kPadded>;

  SparseRows(const detail::Layout& layout, int first_slot, int slots)
      : first_(layout.n - layout.states < kFewest ? layout.n : layout.states),
        entries_(1, 2 * (layout.n - first_)) {
    const auto list = [&](int row, int slot) {
      if (row >= first_ && slot >= first_slot && slot < first_slot + slots)
        entries_[0][count_++] = {row, slot - first_slot};
    };
    for (std::size_t j = 0; j < layout.drives.size(); ++j) {
      const detail::Drive& drive = layout.drives[j];
      list(drive.drift_slot, drive.drift_slot);
      list(drive.lag_slot, drive.lag_slot);
      list(drive.lag_slot, layout.acting[j]);
    }
    for (int i = layout.first_command; i < layout.n; ++i) list(i, i + layout.m);
  }

  /// The rows before it are dense.
  int first() const { return first_; }
  bool is_empty() const { return count_ == 0; }

  /// Adds their part of `left` J.
  __attribute__((noinline)) void add_on_right(Target target, Source left, Source Jt) const {
    for (const Entry* entry = entries_[0]; entry != entries_[0] + count_; ++entry) {
      add_multiple(column(target, entry->column), column(left, entry->row),
                   Jt(entry->column, entry->row));
    }
  }

  /// Adds their part of J' `right`, or of its lower triangle.
  __attribute__((noinline)) void add_on_left(Target target, Source Jt, Source right,
                                             bool is_lower) const {
    for (const Entry* entry = entries_[0]; entry != entries_[0] + count_; ++entry) {
      const auto [row, own] = *entry;
      const T value = Jt(own, row);
      const int columns = is_lower ? own + 1 : target.cols();
      for (int j = 0; j < columns; ++j) target(own, j) += value * right(row, j);
    }
  }

 private:
  /// Fewer rows are faster as dense ones.
  static constexpr int kFewest = 6;

  struct Entry {
    int row;
    int column;
  };

  int first_;
  Series<Entry> entries_;
  int count_ = 0;
};

}  // namespace d3roc::D3ROC_ISA
