#include "control/path/legs.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

// The cosine of 150 degrees. A corner that is less sharp is driven round.
constexpr double kCusp = -0.866;
// That of 110 degrees, for a robot that must face where it goes and can turn on the spot.
constexpr double kSharpCorner = -0.342;
// A heading within 45 degrees of the line, either way, says which way the robot drives.
constexpr double kAligned = 0.7;
// In radians, between the headings of a waypoint that is repeated.
constexpr double kTurnOnTheSpot = 0.3;

// Between the line's directions over so much before one distance, and so much after another.
double cosine_at(const Polyline& line, double end, double before, double start, double after) {
  Vector in(line.dimension());
  Vector out(line.dimension());
  line.write_direction(end - before, end, in.data());
  line.write_direction(start, start + after, out.data());
  return std::inner_product(in.begin(), in.end(), out.begin(), 0.0);
}

Vector cusps_of(const Polyline& line, double shortest, double cosine) {
  const Vector& at = line.vertices();
  Vector cusps;
  for (std::size_t i = 1; i + 1 < at.size(); ++i) {
    if (cosine_at(line, at[i], at[i] - at[i - 1], at[i], at[i + 1] - at[i]) < 0 &&
        at[i] >= shortest && cosine_at(line, at[i], shortest, at[i], shortest) < cosine)
      cusps.push_back(at[i]);
  }
  return cusps;
}

/// How far a given heading agrees with the line, from -1 to 1, up to the next waypoint.
struct Alignment {
  double from;
  double to;
  double cosine;
};

// Also adds the stops that only the headings show.
std::vector<Alignment> alignments_of(const Vector& headings, const Polyline& line,
                                     const Mobility& mobility, Vector& stops) {
  std::vector<Alignment> found;
  Vector direction(line.dimension());
  double turned = 0;
  double last_clear = 0;
  for (std::size_t i = 0; i + 1 < headings.size(); ++i) {
    const double from = line.distance_of_waypoint(i);
    const double to = line.distance_of_waypoint(i + 1);
    if (to == from) {
      turned += wrapped(headings[i + 1] - headings[i]);
      continue;
    }
    if (std::abs(turned) > kTurnOnTheSpot && mobility.turn_rate > 0) stops.push_back(from);
    turned = 0;
    if (std::isnan(headings[i])) continue;
    line.write_direction(from, to, direction.data());
    const double cosine =
        direction[0] * std::cos(headings[i]) + direction[1] * std::sin(headings[i]);
    found.push_back({from, to, cosine});
    if (std::abs(cosine) < kAligned) continue;
    if (cosine * last_clear < 0 && mobility.turn_rate > 0) stops.push_back(from);
    last_clear = cosine;
  }
  return found;
}

// Where no heading says otherwise, a robot that can turn round drives forwards, and one that cannot
// changes its direction at each cusp.
void choose_directions(std::vector<Leg>& legs, const std::vector<Alignment>& alignments,
                       bool alternates) {
  Vector votes(legs.size());
  std::size_t leg = 0;
  for (const auto& [from, to, cosine] : alignments) {
    while (leg + 1 < legs.size() && (from + to) / 2 > legs[leg].to) ++leg;
    if (std::abs(cosine) >= kAligned) votes[leg] += cosine * (to - from);
  }
  double first = 0;
  for (std::size_t i = 0; i < legs.size(); ++i) first += i % 2 == 0 ? votes[i] : -votes[i];
  for (std::size_t i = 0; i < legs.size(); ++i)
    legs[i].is_backward = alternates ? (first < 0) == (i % 2 == 0) : votes[i] < 0;
}

}  // namespace

Legs::Legs(const Path& path, const Vector& headings, const Polyline& line, const Mobility& mobility)
    : ends_at_rest(!path.is_closed) {
  const double length = line.length();
  // A shorter leg is a planner's rounding, as from the robot to the middle of its cell.
  const double shortest = std::min(mobility.top_speed, length / 4);
  const double cusp = mobility.turn_rate > 0 && !mobility.moves_sideways ? kSharpCorner : kCusp;
  Vector stops = cusps_of(line, shortest, cusp);
  std::vector<Alignment> alignments;
  if (!mobility.moves_sideways) alignments = alignments_of(headings, line, mobility, stops);
  std::sort(stops.begin(), stops.end());
  all = {{0, length}};
  for (const double stop : stops) {
    if (stop - all.back().from < shortest || length - stop < shortest) continue;
    all.back().to = stop;
    all.push_back({stop, length});
  }
  ends_at_rest = ends_at_rest || cosine_at(line, length, shortest, 0, shortest) < cusp;

  const bool alternates = mobility.is_steered;
  const bool laps_differ = path.is_closed && (all.size() % 2 == 0) != ends_at_rest;
  if (alternates && (!mobility.reverses || laps_differ)) {
    all = {{0, length}};
    ends_at_rest = !path.is_closed;
  }
  if (alternates && alignments.empty() && !headings.empty() && !std::isnan(headings.back())) {
    Vector way(line.dimension());
    line.write_direction(length - shortest, length, way.data());
    const double cosine = way[0] * std::cos(headings.back()) + way[1] * std::sin(headings.back());
    // Only on a path with cusps: a goal that faces the robot is no reason to drive backwards.
    if (all.size() > 1) alignments.push_back({length - shortest, length, cosine});
  }
  if (mobility.reverses) choose_directions(all, alignments, alternates);
}

}  // namespace d3roc::detail
