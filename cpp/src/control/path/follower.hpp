// What a controller does with a route at each step: it finds the robot's place, and gives the task
// its references and its speed limit.
#pragma once

#include <vector>

#include "boundary/layout.hpp"
#include "boundary/request.hpp"
#include "control/path/detour.hpp"

namespace d3roc::detail {

class PathFollower {
 public:
  PathFollower(const Problem& problem, const Layout& layout);

  /// `before` is the last place on any route, and `last` the last plan. The references are written
  /// to the two arrays, unless the task has controls of its own. Returns the new place.
  Place guide(const Route& route, Place before, const Plan& last, Task& task, double* reference,
              double* u_reference);
  /// Whether the last references left the path, or stopped short on it.
  bool is_diverted() const { return is_diverted_; }

 private:
  bool has_jumped(const Course& course, const Plan& last, const Task& task) const;
  double drift_of(int control, const Task& task) const;
  void limit_speed(const Course& course, double progress, int waiting, Task& task);

  const Problem& problem_;
  const Layout& layout_;
  Detour detour_;
  bool is_diverted_ = false;
  std::vector<double> u_min_;
  std::vector<double> u_max_;
};

}  // namespace d3roc::detail
