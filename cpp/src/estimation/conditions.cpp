#include "estimation/conditions.hpp"

#include <algorithm>

#include "estimation/memory_filter.hpp"

namespace d3roc::detail {

void assume_commands(const Loop& loop, const double* applied, std::vector<double>& commands) {
  for (std::size_t i = 0; i < commands.size(); ++i) {
    const auto j = static_cast<int>(i % loop.system.controls());
    commands[i] = applied ? applied[j] : loop.nominal_command(j);
  }
}

void settle_actuators(const Layout& layout, const double* command, Belief& belief) {
  for (std::size_t j = 0; j < layout.drives.size(); ++j) {
    const int slot = layout.drives[j].lag_slot;
    if (slot >= 0) belief.hidden[slot - layout.states] = command[j];
  }
}

void take_over(const Belief& known, Belief& target) {
  for (const auto member : {&Belief::x, &Belief::covariance, &Belief::hidden, &Belief::disturbance,
                            &Belief::root, &Belief::parameters, &Belief::parameter_errors}) {
    if ((known.*member).size() == (target.*member).size()) target.*member = known.*member;
  }
  if (known.readings.size() == target.readings.size()) target.readings = known.readings;
}

void take_over(const Conditions& known, Conditions& target) {
  for (const auto member :
       {&Conditions::disturbance, &Conditions::noise_scale, &Conditions::parameters,
        &Conditions::uncertainty, &Conditions::innovation}) {
    if ((known.*member).size() == (target.*member).size()) target.*member = known.*member;
  }
  const auto count =
      static_cast<std::ptrdiff_t>(std::min(known.commands.size(), target.commands.size()));
  std::copy(known.commands.end() - count, known.commands.end(), target.commands.end() - count);
}

Conditions nominal_conditions(const Loop& loop) {
  Conditions nominal;
  for (const NoiseChannel& channel : loop.system.noise().channels()) {
    nominal.uncertainty.push_back(MemoryFilter::fresh(channel.memory).uncertainty);
  }
  nominal.disturbance.resize(nominal.uncertainty.size());
  nominal.innovation = nominal.disturbance;
  nominal.noise_scale.assign(nominal.uncertainty.size(), 1);
  nominal.commands.resize(std::size_t{1} * loop.commands() * loop.system.controls());
  assume_commands(loop, nullptr, nominal.commands);
  const std::vector<double>& values = loop.parameters.values;
  for (int t = 0; t <= loop.horizon && !values.empty(); ++t) {
    nominal.parameters.insert(nominal.parameters.end(), values.begin(), values.end());
  }
  return nominal;
}

}  // namespace d3roc::detail
