#include "control/timetable.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <set>

#include "model/geometry.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

constexpr std::size_t kMostSteps = 1000000;

void validate(const Problem& problem, const Path& path) {
  const std::size_t d = path.states.size();
  std::set<int> states(path.states.begin(), path.states.end());
  require(
      d > 0 && states.size() == d && *states.begin() >= 0 && *states.rbegin() < problem.states(),
      "a path's coordinates must be different states of the model");
  require(path.heading == -1 || (d >= 2 && path.heading >= 0 && path.heading < problem.states() &&
                                 states.count(path.heading) == 0),
          "a path's heading must be another state, and needs two coordinates");
  require(!path.waypoints.empty() && path.waypoints.size() % d == 0,
          "a path needs a waypoint, with a number for each of its states");
  require_finite(path.waypoints.data(), path.waypoints.size(), "waypoints");
  require(path.speeds.size() == 1 || path.speeds.size() * d == path.waypoints.size(),
          "speed must be one number, or one for each waypoint");
  for (const double speed : path.speeds) require_positive(speed, "speed");
  if (path.braking != 0) require_positive(path.braking, "braking");
}

double length_of(const double* vector, std::size_t size) {
  double length = 0;
  for (std::size_t i = 0; i < size; ++i) length = std::hypot(length, vector[i]);
  return length;
}

/// The waypoints without repeats, each with its speed after it.
class Polyline {
 public:
  explicit Polyline(const Path& path) : d_(path.states.size()) {
    const std::size_t count = path.waypoints.size() / d_;
    Vector gap(d_);
    for (std::size_t i = 0; i < count + (path.is_closed ? 1 : 0); ++i) {
      const double* point = &path.waypoints[i % count * d_];
      for (std::size_t j = 0; j < d_ && i > 0; ++j)
        gap[j] = point[j] - rows_[rows_.size() - (d_ + 1) + j];
      const double distance = i > 0 ? length() + length_of(gap.data(), d_) : 0;
      if (i > 0 && distance == length()) continue;
      distances_.push_back(distance);
      rows_.insert(rows_.end(), point, point + d_);
      rows_.push_back(path.speeds[i % path.speeds.size()]);
    }
  }

  double length() const { return distances_.back(); }
  double speed(double distance) const { return at(distance, d_); }

  double at(double distance, std::size_t column) const {
    const std::size_t next =
        std::upper_bound(distances_.begin(), distances_.end(), distance) - distances_.begin();
    const double* from = &rows_[(next - 1) * (d_ + 1) + column];
    if (next == distances_.size()) return *from;
    const double share =
        (distance - distances_[next - 1]) / (distances_[next] - distances_[next - 1]);
    return *from + share * (from[d_ + 1] - *from);
  }

  /// That of the segment in which a random place most likely lies.
  double typical_spacing() const {
    double sum = 0;
    for (std::size_t i = 1; i < distances_.size(); ++i)
      sum += std::pow(distances_[i] - distances_[i - 1], 2) / length();
    return sum;
  }

 private:
  std::size_t d_;
  Vector distances_;
  Vector rows_;
};

/// The most that a step may cover, from each of these distances on. Empty if there is no limit.
struct SpeedLimits {
  double at(double distance) const {
    if (speeds.empty()) return std::numeric_limits<double>::infinity();
    const auto next = std::upper_bound(distances.begin(), distances.end() - 1, distance);
    const std::size_t i = next - distances.begin() - 1;
    const double share = (distance - distances[i]) / (distances[i + 1] - distances[i]);
    return speeds[i] + share * (speeds[i + 1] - speeds[i]);
  }

  Vector distances = {};
  Vector speeds = {};
};

double top_speed(const Path& path) {
  return *std::max_element(path.speeds.begin(), path.speeds.end());
}

double braking_of(const Path& path, int horizon) {
  return path.braking > 0 ? path.braking : top_speed(path) / horizon;
}

// The speed falls to each limit, and rises from it, no faster than it brakes for the end.
SpeedLimits limits_of(const Path& path, int horizon, const Vector& distances,
                      const Vector& factors) {
  const std::size_t last = distances.size() - 1;
  Vector speeds(last + 1, top_speed(path));
  for (std::size_t k = 0; k < last; ++k) {
    if (factors[k] < 1) speeds[k] = factors[k] * (distances[k + 1] - distances[k]);
  }
  const auto limit = [&](std::size_t row, std::size_t by) {
    const double room = 2 * braking_of(path, horizon) * std::abs(distances[row] - distances[by]);
    speeds[row] = std::min(speeds[row], std::sqrt(speeds[by] * speeds[by] + room));
  };
  for (int lap = 0; lap < (path.is_closed ? 2 : 1); ++lap) {
    if (path.is_closed) speeds[0] = speeds[last] = std::min(speeds[0], speeds[last]);
    for (std::size_t k = 1; k <= last; ++k) limit(k, k - 1);
    for (std::size_t k = last; k-- > 0;) limit(k, k + 1);
  }
  return {distances, speeds};
}

Vector distances_along(const Polyline& line, const Path& path, int horizon,
                       const SpeedLimits& limits) {
  const double braking = braking_of(path, horizon);
  Vector distances{0};
  do {
    require(distances.size() < kMostSteps,
            "the path takes over a million steps: check its speed, and the units of its waypoints");
    const double left = line.length() - distances.back();
    // From this speed, steps that each fall by `braking` cover just what is left.
    const double slowing = std::sqrt(2 * braking * left + braking * braking / 4) - braking / 2;
    const double speed = std::min(line.speed(distances.back()), limits.at(distances.back()));
    distances.push_back(distances.back() +
                        (path.is_closed ? speed : std::min(speed, std::max(slowing, braking / 2))));
  } while (distances.back() < line.length() * (1 - 1e-12));
  // A lap must take a whole number of steps.
  const double scale = path.is_closed ? line.length() / distances.back() : 1;
  for (double& distance : distances) distance *= scale;
  distances.back() = line.length();
  return distances;
}

// Each step keeps its length, and takes the mean direction of those around it.
Vector smooth_moves(const Timetable& table, int reach, bool is_closed) {
  const int steps = static_cast<int>(table.distances.size()) - 1;
  const std::size_t d = table.points.size() / table.distances.size();
  Vector directions(steps * d);
  for (std::size_t at = 0; at < directions.size(); at += d) {
    for (std::size_t j = at; j < at + d; ++j) directions[j] = table.points[j + d] - table.points[j];
    const double length = length_of(&directions[at], d);
    for (std::size_t j = at; j < at + d && length > 0; ++j) directions[j] /= length;
  }
  Vector moves(table.points.size());
  for (int k = 0; k < steps; ++k) {
    double* const move = &moves[k * d];
    const int own = is_closed ? std::min(reach, steps / 8) : std::min({reach, k, steps - 1 - k});
    for (int offset = -own; offset <= own; ++offset) {
      for (std::size_t j = 0; j < d; ++j)
        move[j] += (own + 1 - std::abs(offset)) * directions[(k + offset + steps) % steps * d + j];
    }
    if (length_of(move, d) < 1e-6) std::copy_n(&directions[k * d], d, move);  // it doubles back
    const double length = length_of(move, d);
    for (std::size_t j = 0; j < d && length > 0; ++j)
      move[j] *= (table.distances[k + 1] - table.distances[k]) / length;
  }
  if (is_closed) std::copy_n(moves.data(), d, &moves[steps * d]);
  return moves;
}

// Where the robot stands, or only climbs, it keeps its heading.
Vector headings_of(const Vector& moves, std::size_t d) {
  Vector headings;
  for (std::size_t at = 0; at < moves.size() && d >= 2; at += d) {
    const bool is_level = length_of(&moves[at], 2) > 1e-6 * length_of(&moves[at], d);
    const double own = std::atan2(moves[at + 1], moves[at]);
    if (is_level && headings.empty()) {
      headings.assign(at / d + 1, own);
    } else if (!headings.empty()) {
      headings.push_back(headings.back() + (is_level ? wrapped(own - headings.back()) : 0));
    }
  }
  return headings;
}

void fill(Timetable& table, const Problem& problem, const Path& path, const SpeedLimits& limits) {
  const Polyline line(path);
  require(!path.is_closed || line.length() > 0, "a closed path needs two different waypoints");
  table.distances = distances_along(line, path, problem.horizon(), limits);
  for (const double distance : table.distances) {
    for (std::size_t j = 0; j < path.states.size(); ++j)
      table.points.push_back(line.at(distance, j));
  }
  const double step = line.length() / static_cast<double>(table.distances.size() - 1);
  const double spacing = step > 0 ? line.typical_spacing() / step : 0;
  const double reach = std::clamp(std::round(spacing), 2.0, std::max(problem.horizon() / 4.0, 2.0));
  table.moves = smooth_moves(table, static_cast<int>(reach), path.is_closed);
  table.headings = headings_of(table.moves, path.states.size());
}

}  // namespace

Timetable::Timetable(const Problem& problem, const Path& path) {
  validate(problem, path);
  fill(*this, problem, path, {});
}

Timetable::Timetable(const Problem& problem, const Path& path, const Timetable& faster,
                     const Vector& factors) {
  fill(*this, problem, path, limits_of(path, problem.horizon(), faster.distances, factors));
}

}  // namespace d3roc::detail
