#include "estimation/prediction.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "estimation/replay.hpp"
#include "support/interrupt.hpp"

namespace d3roc::detail {

void write_innovations(const Loop& loop, const LoggedRows& stretch, Predictions out) {
  Replay(loop).filter(stretch, nullptr, [&](std::size_t /*row*/, const Track& track) {
    for (const Track::Sensor& sensor : track.sensors) {
      *out.values++ = sensor.reading.whitened * sensor.reading.deviation;
      if (out.deviations) *out.deviations++ = sensor.reading.deviation;
    }
  });
}

void write_forecasts(const Loop& loop, const LoggedRows& stretch, Lead lead, Predictions out) {
  Replay replay(loop);
  Plant& plant = replay.plant();
  const std::vector<double>& sigma = plant.sensors().sigma;
  for (double* const part : {out.values, out.deviations}) {
    if (part)
      std::fill_n(part, stretch.rows * sigma.size(), std::numeric_limits<double>::quiet_NaN());
  }
  Gaussian coasting = plant.make_gaussian();
  const auto write = [&](std::size_t row) {
    plant.measure(replay.at(stretch, row), coasting.mean(), out.deviations != nullptr);
    std::copy_n(plant.expected(), sigma.size(), out.values + row * sigma.size());
    for (int i = 0; out.deviations && i < plant.sensors().size(); ++i) {
      out.deviations[row * sigma.size() + i] =
          std::sqrt(coasting.variance_along(plant.slope(i)) + sigma[i] * sigma[i]);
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

}  // namespace d3roc::detail
