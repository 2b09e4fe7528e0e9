// The parts of the cost that follow from each step's reference: the steady commands, and the
// Riccati terminal cost.
#pragma once

#include <optional>
#include <vector>

#include "control/infinite_horizon.hpp"

namespace d3roc::detail {

class Targets {
 public:
  /// For tasks of this many stages.
  Targets(const Problem& problem, const Layout& layout, int horizon);

  /// Adds those that the problem asks for. They are valid until the next call.
  void complete(Task& task);
  /// (m): the command that holds the state nearest to a reference; null if there is none.
  const double* command_to_hold(Task task, const double* reference);

 private:
  const Problem& problem_;
  const Layout& layout_;
  int horizon_;
  SteadyState steady_;
  std::optional<InfiniteHorizon> infinite_horizon_;
  std::vector<double> u_reference_;
};

}  // namespace d3roc::detail
