// How well a system predicts a log. Each result is (rows, k), and NaN where there is none. A late
// reading's result is in the row where it arrived.
#pragma once

#include <optional>
#include <vector>

#include "boundary/filter_run.hpp"
#include "estimation/replay.hpp"

namespace d3roc::detail {

struct Predictions {
  double* values;
  double* deviations;  ///< of their errors; may be null
};

/// A system on one stretch of a log.
struct PredictionTask {
  Loop loop;
  LoggedRows rows;
  Predictions out;
};

/// Without a lead: the innovations, each given all the readings before it, whose likelihood is the
/// log's. With one: the readings that the filter expects. Tasks that are alike run side by side in
/// the SIMD lanes, so give about `kernels().lanes` of them, of about one length.
void write_predictions(const std::vector<PredictionTask>& tasks, const std::optional<Lead>& lead);

}  // namespace d3roc::detail
