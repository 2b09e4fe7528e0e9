#include "estimation/prediction.hpp"

#include <algorithm>
#include <cmath>
#include <list>

#include "boundary/kernel_table.hpp"
#include "estimation/lane_inputs.hpp"
#include "support/interrupt.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

void restore_rows(const AlignedLog& log, Predictions out) {
  const std::size_t k = log.loop().system.sensors().size();
  for (double* const part : {out.values, out.deviations}) {
    const auto at = [&](std::size_t row, std::size_t i) -> double& { return part[row * k + i]; };
    if (part) log.restore_rows(at, kNaN);
  }
}

void clear(const AlignedLog& log, Predictions out) {
  for (double* const part : {out.values, out.deviations}) {
    if (part) std::fill_n(part, log.rows().rows * log.loop().system.sensors().size(), kNaN);
  }
}

void write_innovations(const AlignedLog& log, Predictions out) {
  Predictions next = out;
  Replay(log.loop()).filter(log.rows(), nullptr, [&](std::size_t /*row*/, const Track& track) {
    for (const Track::Sensor& sensor : track.sensors) {
      *next.values++ = sensor.reading.whitened * sensor.reading.deviation;
      if (next.deviations) *next.deviations++ = sensor.reading.deviation;
    }
  });
}

void write_forecasts(const AlignedLog& log, Lead lead, Predictions out) {
  const LoggedRows& stretch = log.rows();
  Replay replay(log.loop());
  Plant& plant = replay.plant();
  const std::size_t k = plant.sensors().size();
  clear(log, out);
  Gaussian coasting = plant.make_gaussian();
  const auto write = [&](std::size_t row) {
    plant.measure(replay.at(stretch, row), coasting.mean(), out.deviations != nullptr);
    std::copy_n(plant.expected(), k, out.values + row * k);
    for (int i = 0; out.deviations && i < plant.sensors().size(); ++i) {
      out.deviations[row * k + i] =
          std::sqrt(coasting.variance_along(plant.slope(i)) + plant.sigma(i) * plant.sigma(i));
    }
  };
  replay.filter(stretch, nullptr, [&](std::size_t origin, const Track& track) {
    if (origin % lead.stride != 0 || origin + lead.ahead >= stretch.rows) return;
    poll_interrupt();
    coasting = track.belief;
    const std::size_t end = std::min(origin + lead.ahead + lead.stride, stretch.rows);
    for (std::size_t row = origin + 1; row < end; ++row) {
      if (out.deviations) {
        plant.predict(replay.before(stretch, row), coasting);
        coasting.compress();
      } else {
        plant.step(replay.before(stretch, row), coasting.mean());
      }
      if (row >= origin + lead.ahead) write(row);
    }
  });
}

}  // namespace

void write_predictions(const std::vector<PredictionTask>& tasks, const std::optional<Lead>& lead) {
  std::list<AlignedLog> logs;
  std::list<LaneInputs> inputs;
  std::vector<FilterRun> runs;
  const AlignedLog* first_in_lanes = nullptr;
  for (const auto& [loop, rows, out] : tasks) {
    const AlignedLog& log = logs.emplace_back(loop, rows);
    if ((lead && out.deviations) || static_cast<int>(runs.size()) == kernels().lanes ||
        !fits_lanes(log) || (first_in_lanes && !share_lanes(*first_in_lanes, log)))
      continue;
    if (!first_in_lanes) first_in_lanes = &log;
    clear(log, out);
    runs.push_back(inputs.emplace_back(log).make_run(out.values, out.deviations));
  }
  if (!runs.empty())
    kernels().filter_in_lanes(runs.data(), static_cast<int>(runs.size()), lead ? &*lead : nullptr);

  // The general filter takes the rest, and may get past a kink at which a lane has failed.
  auto log = logs.begin();
  for (const PredictionTask& task : tasks) {
    const auto is_done = [&](const FilterRun& run) {
      return run.values == task.out.values && run.is_finite;
    };
    if (std::none_of(runs.begin(), runs.end(), is_done))
      lead ? write_forecasts(*log, *lead, task.out) : write_innovations(*log, task.out);
    restore_rows(*log++, task.out);
  }
}

}  // namespace d3roc::detail
