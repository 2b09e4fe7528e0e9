#include "boundary/layout.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

int count_other_than(double neutral, const std::vector<double>& values) {
  return static_cast<int>(values.size() - std::count(values.begin(), values.end(), neutral));
}

std::vector<Drive> drives_of(const System& system) {
  const auto& [lags, drift, gains, offsets] = system.actuators();
  std::vector<Drive> drives;
  int lag_slot = system.states();
  int drift_slot = lag_slot + count_other_than(0, lags);
  const int others = count_other_than(0, lags) + count_other_than(0, drift) +
                     count_other_than(1, gains) + count_other_than(0, offsets);
  for (int j = 0; j < system.controls() && others > 0; ++j) {
    Drive& drive = drives.emplace_back(Drive{gains[j], offsets[j]});
    if (drift[j] > 0) drive.drift_slot = drift_slot++;
    if (lags[j] == 0) continue;
    drive.lag_slot = lag_slot++;
    drive = drive.lasting(1, lags[j]);
  }
  return drives;
}

int sensors_of(const System& system) {
  if (system.sensors().size() > 0) return system.sensors().size();
  const bool drifts = count_other_than(0, system.actuators().drift) > 0;
  return drifts || !system.varying().empty() ? system.states() : 0;
}

}  // namespace

Drive Drive::lasting(double steps, double lag) const {
  Drive own = *this;
  if (lag == 0) return own;
  own.decay = std::exp(-steps / lag);
  own.mean_share = -lag / steps * std::expm1(-steps / lag);
  return own;
}

Layout::Layout(const Loop& loop) : Layout(loop, loop.system) {}

Layout::Layout(const Loop& loop, const System& system)
    : correction(system.correction().get()),
      states(system.states()),
      m(system.controls()),
      drives(drives_of(system)),
      first_command(states + count_other_than(0, system.actuators().lags) +
                    count_other_than(0, system.actuators().drift)),
      n(first_command + loop.commands() * m),
      sensors(sensors_of(system)),
      c(system.noise().size()),
      shocks(sensors > 0 ? sensors : c),
      latest(n - m),
      varying(static_cast<int>(system.varying().size())),
      parameters(loop.parameters.size()),
      model_parameters(system.model().step_parameters().size()) {
  for (int j = 0; j < m; ++j) acting.push_back(n - system.delays()[j] * m + j);
  // The car's unrolled kernel has room for all four components, and is faster even with idle ones.
  const bool takes_all =
      system.noise().has_memory() && n == 4 && m == 2 && c == 4 && states == n && sensors == 0;
  for (int j = 0; j < c; ++j) {
    if (takes_all || system.noise().channels()[j].memory.kappa != 0) remembered.push_back(j);
  }
  k = static_cast<int>(remembered.size());
  for (const int depth : system.longest_latency()) history += depth > 0 ? depth + 1 : 0;
}

Layout::~Layout() = default;

}  // namespace d3roc::detail
