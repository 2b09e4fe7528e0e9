#include "control/path/timetable.hpp"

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
constexpr double kHalfTurn = 3.141592653589793;
// Of the distance in a horizon. Steps that are larger can be driven as they are.
constexpr double kLargestCell = 0.4;
// A robot whose brakes are known stops within these shares of a horizon, if they let it.
// Another takes twice as long.
constexpr double kStopAtTheEnd = 0.5;
constexpr double kStopOnTheWay = 0.25;
// In radians. A smaller turn is left to feedback.
constexpr double kLeastTurn = 0.02;

Polyline checked_line(const Problem& problem, const Path& path, const Vector& headings) {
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
  require(headings.empty() || headings.size() * d == path.waypoints.size(),
          "headings must have one for each waypoint");
  require(headings.empty() || path.heading >= 0, "headings need a state that is the heading");
  require_readings(headings.data(), headings.size(), "headings");
  Polyline line(path);
  require(!path.is_closed || line.length() > 0, "a closed path needs two different waypoints");
  const double top_speed = *std::max_element(path.speeds.begin(), path.speeds.end());
  line.smooth_steps(kLargestCell * top_speed * problem.horizon());
  return line;
}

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

double braking_of(const Itinerary& plan, double share) {
  if (plan.path.braking > 0) return plan.path.braking;
  const double gentle = plan.mobility.top_speed / plan.horizon;
  const bool is_known = std::isfinite(plan.mobility.braking);
  return std::min(gentle / (is_known ? share : 2 * share), plan.mobility.braking);
}

// The speed falls to each limit, and rises from it, no faster than the robot brakes.
SpeedLimits limits_of(const Itinerary& plan, const Vector& distances, const Vector& factors) {
  const std::size_t last = distances.size() - 1;
  Vector speeds(last + 1, plan.mobility.top_speed);
  for (std::size_t k = 0; k < last; ++k) {
    const double step = distances[k + 1] - distances[k];
    if (factors[k] < 1 && step > 0) speeds[k] = factors[k] * step;
  }
  const auto limit = [&](std::size_t row, std::size_t by) {
    const double room =
        2 * braking_of(plan, kStopOnTheWay) * std::abs(distances[row] - distances[by]);
    speeds[row] = std::min(speeds[row], std::sqrt(speeds[by] * speeds[by] + room));
  };
  for (int lap = 0; lap < (plan.path.is_closed ? 2 : 1); ++lap) {
    if (plan.path.is_closed) speeds[0] = speeds[last] = std::min(speeds[0], speeds[last]);
    for (std::size_t k = 1; k <= last; ++k) limit(k, k - 1);
    for (std::size_t k = last; k-- > 0;) limit(k, k + 1);
  }
  return {distances, speeds};
}

// Where each step ends. The speed rises from rest and falls to it by so much in a step; zero for an
// end that is passed at speed.
template <class SpeedAt>
Vector steps_between(double from, double to, double rise, double fall, SpeedAt speed_at) {
  // From this speed, steps that each change by `rate` cover just that way.
  const auto ramp = [](double rate, double way) {
    return std::sqrt(2 * rate * way + rate * rate / 4) - rate / 2;
  };
  Vector steps{from};
  do {
    require(steps.size() < kMostSteps,
            "the path takes over a million steps: check its speed, and the units of its waypoints");
    double speed = speed_at(steps.back());
    if (rise > 0) speed = std::min(speed, ramp(rise, steps.back() - from) + rise);
    if (fall > 0) speed = std::min(speed, std::max(ramp(fall, to - steps.back()), fall / 2));
    steps.push_back(steps.back() + speed);
  } while (steps.back() < to * (1 - 1e-12));
  // A lap must take a whole number of steps.
  const double scale = fall > 0 ? 1 : (to - from) / (steps.back() - from);
  for (double& step : steps) step = from + scale * (step - from);
  steps.back() = to;
  return steps;
}

// On a dense path, a short step looks as far as a full one would, or it would feel every vertex.
Vector directions_of(const Polyline& line, const Vector& distances, double least_span) {
  const std::size_t d = line.dimension();
  Vector directions((distances.size() - 1) * d);
  for (std::size_t k = 0; k + 1 < distances.size(); ++k) {
    const double more =
        std::clamp((least_span - (distances[k + 1] - distances[k])) / 2, 0.0,
                   std::min(distances[k] - distances[0], distances.back() - distances[k + 1]));
    line.write_direction(distances[k] - more, distances[k + 1] + more, &directions[k * d]);
  }
  return directions;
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

// Over how many steps on either side each direction is smoothed. A kink takes as many as the robot
// needs to turn through it.
std::vector<int> reaches_of(const Vector& directions, std::size_t d, int least, int most,
                            const Mobility& mobility) {
  const Vector headings = headings_of(directions, d);
  const auto steps = static_cast<int>(directions.size() / d);
  std::vector<int> reaches(steps, least);
  for (int k = 2; k + 2 < static_cast<int>(headings.size()) && mobility.turn_rate > 0; ++k) {
    const double* const own = &headings[k];
    const double kink = own[1] - own[-1] - (own[2] - own[1]) - (own[-1] - own[-2]);
    const double needed = std::max(std::sqrt(std::abs(kink) / mobility.turn_acceleration),
                                   kUsableShare * std::abs(kink) / mobility.turn_rate - 1);
    const auto reach = static_cast<int>(std::min(needed - 0.5, 1.0 * most));
    for (int i = std::max(k - reach - 1, 0); i <= std::min(k + reach + 1, steps - 1); ++i)
      reaches[i] = std::max(reach, reaches[i]);
  }
  return reaches;
}

// Each step keeps its length, and takes the mean direction of those around it.
Vector smooth_moves(const Itinerary& plan, const Vector& distances, bool is_lap, bool is_slowed) {
  const int steps = static_cast<int>(distances.size()) - 1;
  const std::size_t d = plan.line.dimension();
  const double step = (distances.back() - distances[0]) / steps;
  const double spacing = step > 0 ? plan.line.typical_spacing() : 0;
  const double top = plan.mobility.top_speed;
  const Vector directions =
      directions_of(plan.line, distances, spacing < 3 * top ? std::min(spacing, top) : 0);
  const auto reach = static_cast<int>(std::clamp(step > 0 ? std::round(spacing / step) : 0, 2.0,
                                                 std::max(plan.horizon / 4.0, 2.0)));
  // The first timetable keeps its kinks sharp, since they say where to slow down.
  std::vector<int> reaches =
      reaches_of(directions, d, reach, is_slowed ? plan.horizon / 2 : 0, plan.mobility);
  // A steered robot needs the same distance for a bend, however slowly it takes it.
  for (int k = 0; k < steps && is_slowed && plan.mobility.is_steered; ++k) {
    const double slowing = plan.line.speed(distances[k]) / (distances[k + 1] - distances[k]);
    reaches[k] = static_cast<int>(std::round(reach * std::min(slowing, 3.0)));
  }
  Vector moves(distances.size() * d);
  for (int k = 0; k < steps; ++k) {
    double* const move = &moves[k * d];
    const int own =
        is_lap ? std::min(reaches[k], steps / 8) : std::min({reaches[k], k, steps - 1 - k});
    for (int offset = -own; offset <= own; ++offset) {
      for (std::size_t j = 0; j < d; ++j)
        move[j] += (own + 1 - std::abs(offset)) * directions[(k + offset + steps) % steps * d + j];
    }
    if (length_of(move, d) < 1e-6) std::copy_n(&directions[k * d], d, move);  // it doubles back
    const double length = length_of(move, d);
    for (std::size_t j = 0; j < d && length > 0; ++j)
      move[j] *= (distances[k + 1] - distances[k]) / length;
  }
  if (is_lap) std::copy_n(moves.data(), d, &moves[steps * d]);
  return moves;
}

// Those that were given, for a robot that can face any way while it moves. Empty for another.
Vector given_headings(const Itinerary& plan, const Vector& distances) {
  const Vector& given = plan.headings;
  const auto is_missing = [](double heading) { return std::isnan(heading); };
  if (!plan.mobility.moves_sideways || given.empty() ||
      std::any_of(given.begin(), given.end(), is_missing))
    return {};
  const std::size_t last = given.size() - (plan.path.is_closed ? 0 : 1);
  Vector headings;
  std::size_t i = 0;
  for (const double distance : distances) {
    while (i < last && plan.line.distance_of_waypoint(i + 1) <= distance) ++i;
    const double from = plan.line.distance_of_waypoint(i);
    const double share =
        i < last ? (distance - from) / (plan.line.distance_of_waypoint(i + 1) - from) : 0;
    const double first = given[i % given.size()];
    const double own = first + share * wrapped(given[(i + 1) % given.size()] - first);
    headings.push_back(headings.empty() ? own : headings.back() + wrapped(own - headings.back()));
  }
  return headings;
}

// Its first row takes the place of the table's last.
void append(Timetable& table, const Polyline& line, const Vector& distances, const Vector& moves,
            Vector headings) {
  const std::size_t kept = std::max(table.last(), 0);
  if (kept > 0) table.stops.push_back(table.last());
  if (headings.empty() && !table.headings.empty())
    headings.assign(distances.size(), table.headings.back());
  if (!headings.empty()) {
    const double before = table.headings.empty() ? headings[0] : table.headings.back();
    const double whole_turns = before + wrapped(headings[0] - before) - headings[0];
    table.headings.resize(kept, before);
    table.turns.resize(kept);
    for (std::size_t k = 0; k < headings.size(); ++k) {
      table.headings.push_back(headings[k] + whole_turns);
      table.turns.push_back(headings[std::min(k + 1, headings.size() - 1)] - headings[k]);
    }
  }
  table.distances.resize(kept);
  table.distances.insert(table.distances.end(), distances.begin(), distances.end());
  table.moves.resize(kept * line.dimension());
  table.moves.insert(table.moves.end(), moves.begin(), moves.end());
}

void turn_to(Timetable& table, const Itinerary& plan, double heading) {
  if (table.headings.empty() || plan.mobility.turn_rate == 0) return;
  const double turn = wrapped(heading - table.headings.back());
  if (!(std::abs(turn) > kLeastTurn)) return;
  const double braking = std::min(plan.mobility.turn_acceleration,
                                  plan.mobility.turn_rate / (kStopOnTheWay * plan.horizon));
  Vector headings = steps_between(0, std::abs(turn), braking, braking,
                                  [&](double /*angle*/) { return plan.mobility.turn_rate; });
  for (double& each : headings) each = table.headings.back() + std::copysign(each, turn);
  append(table, plan.line, Vector(headings.size(), table.distances.back()),
         Vector(headings.size() * plan.line.dimension()), headings);
}

void add_leg(Timetable& table, const Itinerary& plan, const Leg& leg, const SpeedLimits& limits) {
  const bool is_first = &leg == &plan.legs.all.front();
  const bool is_last = &leg == &plan.legs.all.back();
  const bool is_closed = plan.path.is_closed;
  const bool starts_at_rest = !is_first || (is_closed && plan.legs.ends_at_rest);
  const double braking = braking_of(plan, is_last && !is_closed ? kStopAtTheEnd : kStopOnTheWay);
  const Vector distances = steps_between(
      leg.from, leg.to, starts_at_rest ? braking_of(plan, kStopOnTheWay) : 0,
      !is_last || plan.legs.ends_at_rest ? braking : 0,
      [&](double distance) { return std::min(plan.line.speed(distance), limits.at(distance)); });
  const Vector moves = smooth_moves(plan, distances, is_first && is_last && !plan.legs.ends_at_rest,
                                    !limits.speeds.empty());
  Vector headings = given_headings(plan, distances);
  if (headings.empty()) {
    headings = headings_of(moves, plan.line.dimension());
    for (double& heading : headings) heading += leg.is_backward ? kHalfTurn : 0;
  }
  if (!headings.empty()) turn_to(table, plan, headings[0]);
  append(table, plan.line, distances, moves, headings);
}

void fill(Timetable& table, const Itinerary& plan, const SpeedLimits& limits) {
  for (const Leg& leg : plan.legs.all) add_leg(table, plan, leg, limits);
  const std::size_t d = plan.line.dimension();
  if (plan.path.is_closed) {
    if (plan.legs.ends_at_rest && !table.headings.empty()) turn_to(table, plan, table.headings[0]);
    if (plan.legs.ends_at_rest) table.stops.insert(table.stops.begin(), 0);
    std::copy_n(table.moves.data(), d, &table.moves[table.last() * d]);
    if (!table.turns.empty()) table.turns.back() = table.turns[0];
  } else if (!plan.headings.empty() && !std::isnan(plan.headings.back())) {
    if (table.headings.empty()) {
      table.headings.assign(table.distances.size(), plan.headings.back());
      table.turns.resize(table.distances.size());
    }
    turn_to(table, plan, plan.headings.back());
  }
  for (const double distance : table.distances) {
    for (std::size_t j = 0; j < d; ++j) table.points.push_back(plan.line.at(distance, j));
  }
}

}  // namespace

Itinerary::Itinerary(const Problem& problem, const Path& given, const Vector& given_headings)
    : path(given),
      headings(given_headings),
      horizon(problem.horizon()),
      line(checked_line(problem, path, headings)),
      mobility(problem, path, line),
      legs(path, headings, line, mobility) {}

Timetable::Timetable(const Itinerary& itinerary) { fill(*this, itinerary, {}); }

Timetable::Timetable(const Itinerary& itinerary, const Timetable& faster, const Vector& factors) {
  fill(*this, itinerary, limits_of(itinerary, faster.distances, factors));
}

bool Timetable::is_stop(int row) const {
  return std::binary_search(stops.begin(), stops.end(), row);
}

}  // namespace d3roc::detail
