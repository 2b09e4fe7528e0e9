#include "boundary/layout.hpp"

namespace d3roc::detail {

Layout::Layout(const Problem& problem)
    : states(problem.states()),
      m(problem.controls()),
      n(states + problem.commands() * m),
      c(problem.noise().size()),
      acting(problem.delay_steps() > 0 ? states : n),
      latest(n - m),
      parameters(problem.parameters().size()),
      is_constrained(!problem.constraints().empty() || problem.has_rate_limits()) {
  // The car's unrolled kernel has room for all four components, and is faster even with idle ones.
  const bool takes_all = problem.noise().has_memory() && n == 4 && m == 2 && c == 4 && states == n;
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
