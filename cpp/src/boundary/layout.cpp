#include "boundary/layout.hpp"

#include <algorithm>
#include <cmath>

#include "boundary/integrator.hpp"
#include "boundary/requirements.hpp"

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
    drive = drive.lasting(1, lags[j]);
  }
  return drives;
}

int sensors_of(const Problem& problem) {
  if (problem.sensors().size() > 0) return problem.sensors().size();
  const bool drifts = count_other_than(0, problem.actuators().drift) > 0;
  return drifts || !problem.varying().empty() ? problem.states() : 0;
}

}  // namespace

Drive Drive::lasting(double steps, double lag) const {
  Drive own = *this;
  if (lag == 0) return own;
  own.decay = std::exp(-steps / lag);
  own.mean_share = -lag / steps * std::expm1(-steps / lag);
  return own;
}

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
      latest(n - m),
      varying(static_cast<int>(problem.varying().size())),
      parameters(problem.parameters().size()),
      is_constrained(!problem.requirements().empty() || problem.has_rate_limits()) {
  for (int j = 0; j < m; ++j) acting.push_back(n - problem.delays()[j] * m + j);
  // The car's unrolled kernel has room for all four components, and is faster even with idle ones.
  const bool takes_all =
      problem.noise().has_memory() && n == 4 && m == 2 && c == 4 && states == n && sensors == 0;
  for (int j = 0; j < c; ++j) {
    if (takes_all || problem.noise().channels()[j].memory.kappa != 0) remembered.push_back(j);
  }
  k = static_cast<int>(remembered.size());
  const auto* tapes = tapes_of(problem.model());
  region_parameters = cost_parameters = tapes ? tapes->parameters.size() : 0;
  for (const TapeCost& term : problem.cost().tapes) region_parameters += term.parameters.size();
  constraint_parameters = region_parameters;
  for (const StageLimit& term : problem.region_costs().limits)
    constraint_parameters += parameters_of(term);
}

Layout::~Layout() = default;

}  // namespace d3roc::detail
