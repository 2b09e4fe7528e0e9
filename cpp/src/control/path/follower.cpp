#include "control/path/follower.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

// Of the distance in a horizon. An estimate that moves so far from its prediction has jumped.
constexpr double kRelocation = 0.25;
constexpr double kOffPath = 0.1;  // likewise
constexpr double kOffPathNearObstacles = 0.03;
// Of a rate limit. With all of it, only one command would be left to choose.
constexpr double kUsableRate = 0.9;
// Of the speed limit. A larger offset is more likely a robot that is held than a load.
constexpr double kMostDrift = 0.15;

}  // namespace

PathFollower::PathFollower(const Problem& problem, const Layout& layout)
    : problem_(problem),
      layout_(layout),
      detour_(problem, layout),
      u_min_(problem.u_min()),
      u_max_(problem.u_max()) {}

Place PathFollower::guide(const Route& route, Place before, const Plan& last, Task& task,
                          double* reference, double* u_reference) {
  const Course& course = Course::of(route);
  const double* const x = task.x0;
  const int horizon = problem_.horizon();
  const bool is_sure = route.id() == before.route && last.ok && !last.belief.is_guess &&
                       !has_jumped(course, last, task);
  const auto progress_if = [&](Urge urge) {
    if (before.route == 0) return course.find(x);
    return is_sure ? course.follow(before.progress, x, task.elapsed, urge)
                   : course.resume(before.progress, x, task.elapsed, urge);
  };
  const double* const first = last.x.data();
  const bool has_stalled =
      is_sure && course.stands(before.progress, first, first + problem_.states());
  const bool has_obstacles = detour_.finds_obstacles(course, task.conditions->parameters.data());
  // A detour is longer than the path, so the place must not hurry to a stop ahead of the robot.
  double progress = progress_if({!has_obstacles, has_stalled});
  const double* const aim = last.ok ? &last.x[last.x.size() - problem_.states()] : nullptr;
  is_diverted_ = has_obstacles && detour_.plan(course, progress, x, aim, has_stalled);
  if (has_obstacles && !is_diverted_) progress = progress_if({true, has_stalled});

  if (task.u_reference) u_reference = nullptr;
  Situation situation = is_diverted_ ? detour_.situation() : Situation{};
  situation.speed = last.ok ? course.distance_between(first, first + problem_.states()) : 0;
  const int waiting =
      course.write_references(problem_, progress, x, horizon, reference, u_reference, situation);
  if (is_diverted_) detour_.bend(course, reference, u_reference, waiting);
  // A route's commands hold it already, but for what has drifted since it was made.
  for (int at = 0; u_reference && problem_.has_steady_u_ref() && at < horizon * layout_.m; ++at) {
    const int j = at % layout_.m;
    u_reference[at] =
        std::clamp(u_reference[at] - drift_of(j, task), problem_.u_min()[j], problem_.u_max()[j]);
  }
  task.reference = reference;
  if (u_reference) task.u_reference = u_reference;
  // On the path the references set the speed, and the estimator may probe a robot that is held.
  const bool is_off_path = course.distance_between(x, reference) >
                           (has_obstacles ? kOffPathNearObstacles : kOffPath) * course.reach();
  if (is_diverted_ || waiting > 0 || is_off_path) limit_speed(course, progress, waiting, task);
  return {route.id(), progress};
}

bool PathFollower::has_jumped(const Course& course, const Plan& last, const Task& task) const {
  const auto stage =
      static_cast<std::size_t>(std::min(std::round(task.elapsed), 1.0 * problem_.horizon()));
  return course.distance_between(task.x0, &last.x[stage * problem_.states()]) >
         kRelocation * course.reach();
}

// In the command's units.
double PathFollower::drift_of(int control, const Task& task) const {
  if (layout_.drives.empty()) return 0;
  const Drive& drive = layout_.drives[control];
  if (drive.drift_slot < 0 || drive.gain == 0) return 0;
  return task.belief->hidden[drive.drift_slot - layout_.states] / drive.gain;
}

void PathFollower::limit_speed(const Course& course, double progress, int waiting, Task& task) {
  u_min_ = problem_.u_min();
  u_max_ = problem_.u_max();
  const int j = course.limit_speed(problem_, progress, waiting, u_min_.data(), u_max_.data());
  if (j < 0) return;
  const double most = kMostDrift * (u_max_[j] - u_min_[j]) / 2;
  const double drift = std::clamp(drift_of(j, task), -most, most);
  double lower = u_min_[j] - drift;
  double upper = u_max_[j] - drift;
  // A robot that is too fast slows down as soon as its rate limit lets it.
  const std::vector<double>& sent = task.conditions->commands;
  if (!sent.empty()) {
    const double latest = sent[sent.size() - layout_.m + j];
    lower = std::min(lower, latest + kUsableRate * task.elapsed * problem_.du_max()[j]);
    upper = std::max(upper, latest + kUsableRate * task.elapsed * problem_.du_min()[j]);
  }
  u_min_[j] = std::clamp(lower, problem_.u_min()[j], problem_.u_max()[j]);
  u_max_[j] = std::clamp(upper, problem_.u_min()[j], problem_.u_max()[j]);
  task.u_min = u_min_.data();
  task.u_max = u_max_.data();
}

}  // namespace d3roc::detail
