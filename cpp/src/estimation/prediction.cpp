#include "estimation/prediction.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "estimation/aligned_log.hpp"
#include "support/interrupt.hpp"

namespace d3roc::detail {
namespace {

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

void restore_rows(const AlignedLog& log, Predictions out) {
  const std::size_t k = log.loop().system.sensors().size();
  for (double* const part : {out.values, out.deviations}) {
    const auto at = [&](std::size_t row, std::size_t i) -> double& { return part[row * k + i]; };
    if (part) log.restore_rows(at, kNaN);
  }
}

}  // namespace

void write_innovations(const Loop& loop, const LoggedRows& logged, Predictions out) {
  const AlignedLog log(loop, logged);
  Predictions next = out;
  Replay(log.loop()).filter(log.rows(), nullptr, [&](std::size_t /*row*/, const Track& track) {
    for (const Track::Sensor& sensor : track.sensors) {
      *next.values++ = sensor.reading.whitened * sensor.reading.deviation;
      if (next.deviations) *next.deviations++ = sensor.reading.deviation;
    }
  });
  restore_rows(log, out);
}

void write_forecasts(const Loop& loop, const LoggedRows& logged, Lead lead, Predictions out) {
  const AlignedLog log(loop, logged);
  const LoggedRows& stretch = log.rows();
  Replay replay(log.loop());
  Plant& plant = replay.plant();
  const std::size_t k = plant.sensors().size();
  for (double* const part : {out.values, out.deviations}) {
    if (part) std::fill_n(part, stretch.rows * k, kNaN);
  }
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
  restore_rows(log, out);
}

}  // namespace d3roc::detail
