#include "estimation/aligned_log.hpp"

#include <algorithm>
#include <cmath>

#include "support/numbers.hpp"

namespace d3roc::detail {

AlignedLog::AlignedLog(const Loop& loop, const LoggedRows& logged) : given_(loop), rows_(logged) {
  const System& system = loop.system;
  if (system.limits_commands()) {
    const std::size_t m = system.controls();
    controls_.assign(logged.controls, logged.controls + logged.rows * m);
    for (std::size_t at = 0; at < controls_.size(); at += m)
      system.limit_command(at > 0 ? &controls_[at - m] : nullptr, 1, &controls_[at]);
    rows_.controls = controls_.data();
  }
  if (!system.has_late_sensors() || logged.rows == 0) return;

  std::vector<double> fractions;
  std::vector<int> depths;
  for (const double latency : system.latency()) {
    shifts_.push_back(static_cast<std::size_t>(latency));
    fractions.push_back(latency - std::floor(latency));
    depths.push_back(fractions.back() > 0 ? 1 : 0);
  }
  system_ = system.with_latency(fractions, depths);
  loop_.emplace(Loop{*system_, loop.parameters, loop.horizon, loop.keeps_last_command, loop.u_min,
                     loop.u_max, loop.u_ref});
  rows_.measurements = shifted(logged.measurements, measurements_);
  if (logged.sigmas) rows_.sigmas = shifted(logged.sigmas, sigmas_);
  // With any fraction, the first row's reading is from before the log. Leaving it out without one
  // too keeps the likelihood smooth in the latency.
  for (std::size_t i = 0; i < shifts_.size(); ++i) {
    if (system.latency()[i] > 0) measurements_[i] = kNaN;
  }
}

const double* AlignedLog::shifted(const double* table, std::vector<double>& result) const {
  const std::size_t k = shifts_.size();
  result.assign(rows_.rows * k, kNaN);
  for (std::size_t i = 0; i < k; ++i) {
    for (std::size_t row = shifts_[i]; row < rows_.rows; ++row)
      result[(row - shifts_[i]) * k + i] = table[row * k + i];
  }
  return result.data();
}

}  // namespace d3roc::detail
