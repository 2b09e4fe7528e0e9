// States and controls for multiple shooting to start from. They need not be a rollout.
#pragma once

#include <vector>

#include "boundary/request.hpp"

namespace d3roc::detail {

class GuessedPath {
 public:
  explicit GuessedPath(const Problem& problem);

  const double* states() const { return states_.data(); }
  const double* controls() const { return controls_.data(); }

  // Each writes the states, the controls or both. False means that it does not apply.

  void take_states(const Request& request);
  void stay_put(const Request& request);
  bool head_for_goal(const Request& request);
  bool take_mid_range(const Request& request);
  void hold_command(const double* command);
  /// Constant controls, at another point of their range for each pattern. False after the last.
  bool spread_controls(const Request& request, int pattern);
  /// Holds the end of a plan of only this many stages.
  void extend(const Plan& plan, int stages);

 private:
  void make_continuous(const double* x0);

  const Problem& problem_;
  std::vector<double> states_;
  std::vector<double> controls_;
};

}  // namespace d3roc::detail
