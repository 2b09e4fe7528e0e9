#include "boundary/engine.hpp"

namespace d3roc::detail {

// Here, so that no instruction set of the kernels has a copy for the linker to choose.
Engine::Engine() = default;
Engine::~Engine() = default;

Loop loop_of(const Problem& problem) {
  return {problem.system(),       problem.parameters(),
          problem.horizon(),      problem.has_rate_limits() || !problem.change_costs().empty(),
          problem.u_min().data(), problem.u_max().data(),
          problem.u_ref().data()};
}

int rows_of(const Term& constraint) {
  return constraint.function().rows() * (constraint.role() == Term::Role::kEquality ? 2 : 1);
}

}  // namespace d3roc::detail
