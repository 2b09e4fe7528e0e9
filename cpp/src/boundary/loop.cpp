#include "boundary/loop.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace d3roc::detail {

Loop Loop::without_task(const System& system) {
  constexpr int kPatience = 10;
  const std::vector<double>& rates = system.rate_limits();
  return {system, system.model().step_parameters(), system.longest_delay() + kPatience,
          std::isfinite(*std::min_element(rates.begin(), rates.end()))};
}

int Loop::commands() const { return std::max(system.longest_delay(), keeps_last_command ? 1 : 0); }

double Loop::command_range(int control) const {
  return u_min ? u_max[control] - u_min[control] : std::numeric_limits<double>::infinity();
}

double Loop::nominal_command(int control) const {
  const std::vector<double>& given = system.nominal_command();
  const double command = !given.empty() ? given[control] : u_ref ? u_ref[control] : 0;
  return u_min ? std::clamp(command, u_min[control], u_max[control]) : command;
}

}  // namespace d3roc::detail
