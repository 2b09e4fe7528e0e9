// The cost of all the time after the horizon, for the plant linearised at a steady state.
//
// The discrete algebraic Riccati equation is solved by doubling (Anderson, 1978): each round gives
// the cost of twice as many steps. Where that has no limit, as for a wheeled robot at rest, which
// cannot move sideways, the cost is that of about one more horizon.
#pragma once

#include <vector>

#include "control/steady_state.hpp"

namespace d3roc::detail {

class InfiniteHorizon {
 public:
  InfiniteHorizon(const Problem& problem, const Layout& layout, const StageWeights& weights);

  /// `u_ref` (m) is the command that costs nothing. The result is valid until the next call.
  const TerminalCost& about(const SteadyState& steady, const double* u_ref);

 private:
  using Matrix = std::vector<double>;

  bool take_dynamics(const SteadyState& steady);
  bool solve_riccati();
  void double_the_steps();
  void close_loop();
  void write_slope(const SteadyState& steady, const double* u_ref);

  const Problem& problem_;
  const Layout& layout_;
  const StageWeights& weights_;
  int n_;
  int m_;
  // A stage costs (z' Q z + u' R u) / 2 + u' S z.
  Matrix q_;
  Matrix r_;
  Matrix s_;
  Matrix a_;
  Matrix b_;
  bool has_limit_ = false;  ///< the cost has one, for these dynamics
  Matrix gains_;
  // Of the steps so far: their transition, the reach of their controls, and their cost.
  Matrix transition_;
  Matrix reach_;
  Matrix cost_;
  Matrix scratch_[4];
  LinearSystem by_state_;
  LinearSystem by_control_;
  TerminalCost terminal_;
};

}  // namespace d3roc::detail
