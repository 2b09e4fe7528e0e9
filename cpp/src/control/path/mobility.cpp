#include "control/path/mobility.hpp"

#include <algorithm>
#include <cmath>

#include "control/path/trim.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

// A motion that the limits allow less of than this is one that the robot lacks.
constexpr double kLeastShare = 0.05;
// Of a move: how far the model may miss it, as a skid-steer does that turns about another point.
constexpr double kMostMiss = 0.2;

class Probe {
 public:
  Probe(const Problem& problem, const Path& path, const Polyline& line)
      : problem_(problem),
        path_(path),
        n_(problem.states()),
        trim_(problem, path.states, path.heading),
        start_(nominal_point(problem)) {
    for (std::size_t j = 0; j < path.states.size(); ++j) start_[path.states[j]] = line.at(0, j);
    if (path.heading >= 0) start_[path.heading] = 0;
    start_ = steady(Vector(path.states.size()), 0, 0);
    stands_ = !has_thrown_;
  }

  const Vector& rest() const { return start_; }
  bool stands() const { return stands_; }
  /// Of the last `steady`, as a share of its move.
  double miss() const { return miss_; }

  Vector steady(const Vector& direction, double speed, double turn) {
    Vector move(n_);
    for (std::size_t j = 0; j < direction.size(); ++j) move[path_.states[j]] = speed * direction[j];
    if (path_.heading >= 0) move[path_.heading] = turn;
    Vector point = start_;
    try {
      miss_ = trim_.hold_steady(move.data(), 0, point.data()) / std::hypot(speed, turn);
    } catch (
        const std::exception&) {  // a user's model may refuse a motion that the path never needs
      miss_ = kInfinity;
      has_thrown_ = true;
      return start_;
    }
    return point;
  }

  /// `point`, with the controls that lead to the states of `next`, a move further on.
  Vector steered(Vector point, Vector next, const Vector& direction, double speed) {
    for (std::size_t j = 0; j < direction.size(); ++j)
      next[path_.states[j]] += speed * direction[j];
    trim_.steer_to(next.data(), point.data());
    return point;
  }

  /// How many times the change from one point's commands to another's fits in the limits.
  double room(const Vector& from, const Vector& to) const {
    return least_over_controls(from, to, [&](int j, double first, double change) {
      return ((change > 0 ? problem_.u_max() : problem_.u_min())[j] - first) / change;
    });
  }

  /// The same for the rate limits.
  double rate_room(const Vector& from, const Vector& to) const {
    return least_over_controls(from, to, [&](int j, double /*first*/, double change) {
      return (change > 0 ? problem_.du_max() : problem_.du_min())[j] / change;
    });
  }

  /// How far the robot gets from rest in a step, with this one control as `point` has it.
  double travel_by(int control, const Vector& point) {
    Vector own = start_;
    own[n_ + control] = point[n_ + control];
    Vector next(n_);
    trim_.step(own.data(), next.data());
    return next[path_.states[0]] - own[path_.states[0]];
  }

 private:
  template <class Room>
  double least_over_controls(const Vector& from, const Vector& to, Room room_of) const {
    double least = kInfinity;
    for (int j = 0; j < problem_.controls(); ++j) {
      const double first = command_for(problem_, j, from[n_ + j]);
      const double change = command_for(problem_, j, to[n_ + j]) - first;
      const bool is_inside = first >= problem_.u_min()[j] && first <= problem_.u_max()[j];
      const double room = room_of(j, first, change);
      if (std::abs(change) > 1e-9 && (is_inside || room > 0)) least = std::min(room, least);
    }
    return least;
  }

  const Problem& problem_;
  const Path& path_;
  int n_;
  Trim trim_;
  Vector start_;
  double miss_ = 0;
  bool has_thrown_ = false;
  bool stands_ = true;  ///< the model can be evaluated at rest
};

Vector slope_between(const Vector& from, Vector to, double step) {
  for (std::size_t i = 0; i < to.size(); ++i) to[i] = (to[i] - from[i]) / step;
  return to;
}

// Brakes are a control's level where the speed is a state, and its rate where that is commanded.
double braking_of(Probe& probe, const Vector& direction, double speed, int horizon) {
  const double fall = speed / (2 * horizon);
  const Vector fast = probe.steady(direction, speed, 0);
  const Vector slow = probe.steady(direction, speed - fall, 0);
  if (std::isinf(probe.miss())) return kInfinity;
  const double room = std::min(probe.rate_room(fast, slow),
                               probe.room(fast, probe.steered(fast, slow, direction, speed)));
  return fall * std::max(kUsableShare * room, kLeastShare);
}

// A car also turns with its wheels far over and hardly any speed. But the commands of a true turn
// on the spot mirror those of the opposite turn.
void find_turning(Probe& probe, int states, int horizon, Mobility& found) {
  const double turn = std::min(4.0 / horizon, 0.5);  // a half turn takes most of a horizon
  const Vector right = probe.steady({}, 0, -turn);
  const Vector left = probe.steady({}, 0, turn);
  double asymmetry = 0;
  double size = 0;
  for (std::size_t i = states; i < left.size(); ++i) {
    asymmetry += std::abs(left[i] + right[i] - 2 * found.rest[i]);
    size += std::abs(left[i] - right[i]);
  }
  const double room = std::min(probe.room(found.rest, left), probe.room(found.rest, right));
  if (!(probe.miss() < kMostMiss && asymmetry <= kMostMiss * size && room > kLeastShare)) return;
  found.turning = slope_between(right, left, 2 * turn);
  found.turn_rate = turn * std::min(kUsableShare * room, 1.0);
  const double rate_room =
      std::min(probe.rate_room(found.rest, left), probe.rate_room(left, found.rest));
  found.turn_acceleration = kUsableShare * rate_room * turn;
}

}  // namespace

double command_for(const Problem& problem, int j, double needed) {
  const double gain = problem.actuators().gains[j];
  return gain != 0 ? (needed - problem.actuators().offsets[j]) / gain : 0;
}

Mobility::Mobility(const Problem& problem, const Path& path, const Polyline& line)
    : top_speed(*std::max_element(path.speeds.begin(), path.speeds.end())) {
  Probe probe(problem, path, line);
  rest = probe.rest();
  Vector ahead(line.dimension());
  if (path.heading >= 0) {
    ahead[0] = 1;
  } else {
    line.write_direction(std::max(line.length() - top_speed, 0.0), line.length(), ahead.data());
  }
  braking = braking_of(probe, ahead, top_speed, problem.horizon());
  if (path.heading < 0) return;

  const Vector backward = probe.steady(ahead, -top_speed, 0);
  reverses = probe.miss() < kMostMiss && probe.room(rest, backward) > kLeastShare;
  const Vector aside = probe.steady({0, 1}, top_speed, 0);
  moves_sideways = probe.miss() < kMostMiss && std::abs(aside[path.heading]) < kMostMiss &&
                   probe.room(rest, aside) > kLeastShare;
  find_turning(probe, problem.states(), problem.horizon(), *this);
  is_steered = turn_rate == 0 && !moves_sideways;
  const Vector forward = probe.steady(ahead, top_speed, 0);
  driving = slope_between(rest, forward, top_speed);
  for (int j = 0; j < problem.controls() && !moves_sideways && probe.stands(); ++j) {
    if (std::abs(probe.travel_by(j, forward) / top_speed - 1) < kMostMiss) speed_control = j;
  }
}

}  // namespace d3roc::detail
