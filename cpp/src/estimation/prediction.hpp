// How well a system predicts a log. Each result is (rows, k), and NaN where there is none. A late
// reading's result is in the row where it arrived.
#pragma once

#include <cstddef>

#include "estimation/replay.hpp"

namespace d3roc::detail {

struct Predictions {
  double* values;
  double* deviations;  ///< of their errors; may be null
};

/// The innovations, each given all the readings before it. Their likelihood is the log's.
void write_innovations(const Loop& loop, const LoggedRows& logged, Predictions out);

/// Rows are predicted from every `stride`th row's belief, `ahead` or more rows on.
struct Lead {
  std::size_t ahead = 1;
  std::size_t stride = 1;
};

/// The readings that the filter expects.
void write_forecasts(const Loop& loop, const LoggedRows& logged, Lead lead, Predictions out);

}  // namespace d3roc::detail
