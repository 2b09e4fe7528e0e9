#include "boundary/layout.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

int count_other_than(double usual, const std::vector<double>& values) {
  return static_cast<int>(values.size() - std::count(values.begin(), values.end(), usual));
}

std::vector<Drive> drives_of(const Problem& problem) {
  const auto& [lags, drift, gains, offsets] = problem.actuators();
  std::vector<Drive> drives;
  int lag_slot = problem.states();
  int drift_slot = lag_slot + count_other_than(0, lags);
  const int others = count_other_than(0, lags) + count_other_than(0, drift) +
                     count_other_than(1, gains) + count_other_than(0, offsets);
  for (int j = 0; j < problem.controls() && others > 0; ++j) {
    Drive& drive = drives.emplace_back(Drive{gains[j], offsets[j]});
    if (drift[j] > 0) drive.drift_slot = drift_slot++;
    if (lags[j] == 0) continue;
    drive.lag_slot = lag_slot++;
    drive.decay = std::exp(-1 / lags[j]);
    drive.mean_share = -lags[j] * std::expm1(-1 / lags[j]);
  }
  return drives;
}

int sensors_of(const Problem& problem) {
  if (problem.sensors().size() > 0) return problem.sensors().size();
  return count_other_than(0, problem.actuators().drift) > 0 ? problem.states() : 0;
}

}  // namespace

Layout::Layout(const Problem& problem)
    : states(problem.states()),
      m(problem.controls()),
      drives(drives_of(problem)),
      first_command(states + count_other_than(0, problem.actuators().lags) +
                    count_other_than(0, problem.actuators().drift)),
      n(first_command + problem.commands() * m),
      sensors(sensors_of(problem)),
      c(problem.noise().size()),
      shocks(sensors > 0 ? sensors : c),
      acting(problem.delay_steps() > 0 ? first_command : n),
      latest(n - m),
      parameters(problem.parameters().size()),
      is_constrained(!problem.constraints().empty() || problem.has_rate_limits()) {
  // The car's unrolled kernel has room for all four components, and is faster even with idle ones.
  const bool takes_all =
      problem.noise().has_memory() && n == 4 && m == 2 && c == 4 && states == n && sensors == 0;
  for (int j = 0; j < c; ++j) {
    if (takes_all || problem.noise().channels()[j].memory.kappa != 0) remembered.push_back(j);
  }
  k = static_cast<int>(remembered.size());
  const auto* taped = dynamic_cast<const TapeModel*>(&problem.model());
  constraint_parameters = cost_parameters = taped ? taped->tapes().parameters.size() : 0;
  for (const TapeCost& term : problem.cost().tapes) constraint_parameters += term.parameters.size();
}

Layout::~Layout() = default;

}  // namespace d3roc::detail
