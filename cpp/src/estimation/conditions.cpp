#include "estimation/conditions.hpp"

#include <algorithm>

#include "estimation/memory_filter.hpp"

namespace d3roc {

void detail::assume_commands(const Problem& problem, const double* applied,
                             std::vector<double>& commands) {
  const auto& quadratics = problem.cost().quadratics;
  for (std::size_t i = 0; i < commands.size(); ++i) {
    const std::size_t j = i % problem.controls();
    const double usual = quadratics.empty() ? 0 : quadratics[0].u_ref[j];
    commands[i] = applied ? applied[j] : std::clamp(usual, problem.u_min()[j], problem.u_max()[j]);
  }
}

void detail::settle_actuators(const Layout& layout, const double* command, Belief& belief) {
  for (std::size_t j = 0; j < layout.drives.size(); ++j) {
    const int slot = layout.drives[j].lag_slot;
    if (slot >= 0) belief.hidden[slot - layout.states] = command[j];
  }
}

void detail::take_over(const Belief& known, Belief& target) {
  for (const auto member : {&Belief::x, &Belief::covariance, &Belief::hidden, &Belief::disturbance,
                            &Belief::root, &Belief::parameters, &Belief::parameter_errors}) {
    if ((known.*member).size() == (target.*member).size()) target.*member = known.*member;
  }
  if (known.readings.size() == target.readings.size()) target.readings = known.readings;
}

void detail::take_over(const Conditions& known, Conditions& target) {
  for (const auto member :
       {&Conditions::disturbance, &Conditions::noise_scale, &Conditions::parameters,
        &Conditions::uncertainty, &Conditions::innovation}) {
    if ((known.*member).size() == (target.*member).size()) target.*member = known.*member;
  }
  const auto count =
      static_cast<std::ptrdiff_t>(std::min(known.commands.size(), target.commands.size()));
  std::copy(known.commands.end() - count, known.commands.end(), target.commands.end() - count);
}

Conditions usual_conditions(const Problem& problem) {
  Conditions usual;
  for (const NoiseChannel& channel : problem.noise().channels()) {
    usual.uncertainty.push_back(detail::MemoryFilter::fresh(channel.memory).uncertainty);
  }
  usual.disturbance.resize(usual.uncertainty.size());
  usual.innovation = usual.disturbance;
  usual.noise_scale.assign(usual.uncertainty.size(), 1);
  usual.commands.resize(std::size_t{1} * problem.commands() * problem.controls());
  detail::assume_commands(problem, nullptr, usual.commands);
  const std::vector<double>& values = problem.parameters().values;
  for (int t = 0; t <= problem.horizon() && !values.empty(); ++t) {
    usual.parameters.insert(usual.parameters.end(), values.begin(), values.end());
  }
  return usual;
}

}  // namespace d3roc
