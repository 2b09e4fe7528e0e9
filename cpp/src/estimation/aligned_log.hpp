// A log as the plant went through it: each reading in the row where it was taken, and each command
// as far as the actuators' limits let it through.
//
// With the whole log at hand, a latency is only a shift of rows. Its likelihood is the same as
// online, and the filter needs a history for no more than the fraction of a step that is left.
#pragma once

#include <optional>
#include <vector>

#include "estimation/replay.hpp"

namespace d3roc::detail {

class AlignedLog {
 public:
  /// It borrows both.
  AlignedLog(const Loop& loop, const LoggedRows& logged);
  AlignedLog(const AlignedLog&) = delete;
  AlignedLog& operator=(const AlignedLog&) = delete;
  ~AlignedLog() = default;

  const Loop& loop() const { return loop_ ? *loop_ : given_; }
  const LoggedRows& rows() const { return rows_; }

  /// Moves results to the rows in which their readings arrived. at(row, sensor) is a reference.
  template <class At, class T>
  void restore_rows(At at, const T& none) const {
    for (std::size_t i = 0; i < shifts_.size(); ++i) {
      for (std::size_t row = rows_.rows; shifts_[i] > 0 && row-- > 0;)
        at(row, i) = row >= shifts_[i] ? at(row - shifts_[i], i) : none;
    }
  }

 private:
  const double* shifted(const double* table, std::vector<double>& result) const;

  const Loop& given_;
  // Only for late sensors.
  std::optional<System> system_;
  std::optional<Loop> loop_;
  LoggedRows rows_;
  std::vector<std::size_t> shifts_;
  std::vector<double> measurements_;
  std::vector<double> sigmas_;
  std::vector<double> controls_;
};

}  // namespace d3roc::detail
