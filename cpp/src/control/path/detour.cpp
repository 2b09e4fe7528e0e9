#include "control/path/detour.hpp"

#include <algorithm>
#include <cmath>

#include "model/geometry.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

// In units.
constexpr double kStationSpacing = 0.5;
constexpr double kLaneWidth = 1.0 / 6;
constexpr double kComfort = 0.4;  // the clearance that a way keeps where there is room
constexpr double kSight = 1.3;
constexpr double kRunUp = 4;
constexpr int kMostLaneChange = 4;
constexpr double kLeadOfStalled = 0.15;  // of the distance in a horizon
// Prices at each station, where a slope of one costs one.
constexpr double kPriceOfOffset = 0.4;  // for a unit
constexpr double kPriceOfTouching = 3;
// A gap may lie between two lanes, so a shallow overlap is dear but not forbidden.
constexpr double kPriceOfOverlap = 30;
constexpr double kPriceOfSidestep = 1.5;    // for a lane
constexpr double kPriceOfChangingSide = 1;  // for a unit

double square(double value) { return value * value; }

}  // namespace

Detour::Detour(const Problem& problem, const Layout& layout)
    : problem_(problem), clearance_(problem, layout) {
  if (clearance_.is_empty()) return;
  stations_.reserve(kStations);
  nodes_.resize(std::size_t{kStations} * kLanes);
  way_.reserve(nodes_.size());
  distances_.reserve(nodes_.size());
}

// Without a speed limit, a plan gets round a circle or a polygon by hurrying.
bool Detour::finds_obstacles(const Course& course, const double* parameters) {
  const std::vector<int>& plane = course.coordinates();
  return !clearance_.is_empty() && plane.size() >= 2 && course.length() > 0 &&
         clearance_.choose(plane[0], plane[1], course.limits_speed(), parameters);
}

// The one whose lanes pass through the robot. Outside a corner, that is not the nearest.
Detour::Station Detour::station_beside(const Course& course, double progress,
                                       const Point& robot) const {
  constexpr int kSteps = 16;
  const auto is_behind_robot = [&](const Station& own) {
    return (robot[0] - own.point[0]) * own.along[0] + (robot[1] - own.point[1]) * own.along[1] > 0;
  };
  Station best = station_at(course, progress);
  const bool goes_on = is_behind_robot(best);
  for (int i = 1; i <= kSteps; ++i) {
    const double own = progress + (goes_on ? 1 : -1) * std::max(unit_, course.reach()) * i / kSteps;
    if (own < leg_.first || own > leg_.second) break;
    const Station next = station_at(course, own);
    if (is_behind_robot(next) != goes_on) return best;
    best = next;
  }
  return best;
}

Detour::Station Detour::station_at(const Course& course, double progress) const {
  const auto point_at = [&](double own) {
    own = std::clamp(own, leg_.first, leg_.second);
    return Point{course.state_at(own, course.coordinates()[0]),
                 course.state_at(own, course.coordinates()[1])};
  };
  const Point from = point_at(progress - unit_);
  const Point to = point_at(progress + unit_);
  const double length = std::hypot(to[0] - from[0], to[1] - from[1]) + 1e-300;
  return {progress,
          point_at(progress),
          {(to[0] - from[0]) / length, (to[1] - from[1]) / length},
          clearance_.heading() >= 0 ? course.state_at(progress, clearance_.heading()) : 0};
}

double Detour::clearance(const Station& station, double offset, double enough) {
  return clearance_.at(station.point[0] - offset * station.along[1],
                       station.point[1] + offset * station.along[0], station.heading, enough);
}

// Infinite if the path is free.
double Detour::first_blocked(const Course& course, double from, double to) {
  const double least_step = std::max(clearance_.thickness() / 4, (to - from) / 200);
  const double sweep =
      clearance_.thickness() > 0 ? clearance_.extent() / clearance_.thickness() : 1;
  for (double progress = from; progress < to + least_step;) {
    const double room = clearance(station_at(course, std::min(progress, to)), 0, 2 * unit_);
    if (room < 0) return progress;
    // A footprint that turns on the way sweeps further than the robot moves.
    progress += std::max(room / sweep, least_step);
  }
  return kInfinity;
}

bool Detour::plan(const Course& course, double progress, const double* x, const double* aim,
                  bool has_stalled) {
  const std::vector<int>& plane = course.coordinates();
  const Point robot{x[plane[0]], x[plane[1]]};
  // A shape has no size of its own here, and may be large beside the robot.
  unit_ = std::max({clearance_.thickness(), clearance_.extent() / 1.5,
                    course.reach() / (clearance_.has_shapes() ? 4 : 8)});
  leg_ = course.leg_around(progress);
  stations_.assign(1, station_beside(course, progress, robot));
  const Station place = station_at(course, progress);
  lead_ = std::max(progress - stations_[0].progress, 0.0);
  progress = stations_[0].progress;
  const double spacing = kStationSpacing * unit_;
  // The stations stay in place from step to step, so that the way does too.
  const double first = std::round(progress / spacing);
  const double end = std::min((first + kStations - 1) * spacing, leg_.second);
  if (end - progress < spacing / 4) return false;
  // The path itself is followed more closely, so the way begins only once it is needed.
  const double blocked =
      first_blocked(course, progress, std::min(progress + course.reach() + kRunUp * unit_, end));
  const Station here = stations_[0];
  const double offset =
      (robot[1] - here.point[1]) * here.along[0] - (robot[0] - here.point[0]) * here.along[1];
  // A robot that is still beside an obstacle also needs a way back.
  const bool is_astray =
      std::abs(offset) > kComfort * unit_ && clearance(here, offset, 2 * unit_) < 2 * unit_;
  if (std::isinf(blocked) && !is_astray) return false;

  for (int i = 1; i < kStations && stations_.back().progress < end; ++i) {
    const double own = (first + i) * spacing;
    stations_.push_back(station_at(course, own + spacing / 2 > end ? end : own));
  }
  const double lane = std::round(offset / (kLaneWidth * unit_));
  const int heading = course.steered_heading();
  const double veer = heading < 0 ? 0 : wrapped(x[heading] - course.state_at(progress, heading));
  const Point last_aim = aim ? Point{aim[plane[0]], aim[plane[1]]} : robot;
  const auto search_within = [&](int lanes) {
    return search({static_cast<int>(std::clamp(lane, -1.0 * kMiddle, 1.0 * kMiddle)),
                   std::tan(std::clamp(veer, -1.0, 1.0)), aim ? &last_aim : nullptr, lanes,
                   std::max(progress + course.reach(), std::isinf(blocked) ? 0 : blocked)});
  };
  // Most ways lie near the path, and searching the points takes most of a step.
  Way found = std::abs(lane) < kMiddle / 2.0 - kMostLaneChange ? search_within(kMiddle / 2) : Way{};
  if (!found.gets_through || overlaps(found.node)) found = search_within(kMiddle);
  const auto [node, gets_through] = found;
  way_.clear();
  situation_ = {};
  // The solver may still find a gap between shapes that is too narrow for the lattice.
  if (clearance_.has_shapes() && !gets_through &&
      (node < 0 || stations_[node / kLanes].progress < blocked))
    return false;
  if (node < 0) {
    situation_.until = blocked - kComfort * unit_;
    return true;
  }
  if (!gets_through) situation_.until = stations_[node / kLanes].progress - kComfort * unit_;
  trace(node, robot);
  const Point ahead = point_on_way(spacing);
  // References that began behind the robot would hold it back.
  lead_ += std::max(((robot[0] - way_[0][0]) * (ahead[0] - way_[0][0]) +
                     (robot[1] - way_[0][1]) * (ahead[1] - way_[0][1])) /
                        spacing,
                    0.0);
  if (has_stalled && gets_through) lead_ += kLeadOfStalled * course.reach();
  situation_.veer = wrapped(std::atan2(ahead[1] - way_[0][1], ahead[0] - way_[0][0]) -
                            std::atan2(place.along[1], place.along[0]));
  return true;
}

// The clearance changes no faster than the offset, so one search settles several lanes.
void Detour::price_lanes(int index, int lanes) {
  const double width = kLaneWidth * unit_;
  const double comfort = kComfort * unit_;
  // A thin wall must not slip between two stations.
  const double padding = std::max(0.75 * kStationSpacing * unit_ - clearance_.thickness(), 0.0);
  Node* const nodes = &nodes_[static_cast<std::size_t>(index) * kLanes];
  std::fill_n(nodes, kLanes, Node{kInfinity, kInfinity, -1});
  for (int lane = kMiddle - lanes; lane <= kMiddle + lanes;) {
    const double room =
        clearance(stations_[index], (lane - kMiddle) * width, kSight * unit_ + padding) - padding;
    const bool is_blocked = room < -width / 2;
    const double price = is_blocked ? kInfinity
                                    : kPriceOfTouching * square(std::max(1 - room / comfort, 0.0)) +
                                          (room < 0 ? kPriceOfOverlap : 0);
    const double spare = is_blocked ? -width / 2 - room : std::max(room - comfort, 0.0);
    const int end = std::min(lane + 1 + static_cast<int>(spare / width), kMiddle + lanes + 1);
    for (; lane < end; ++lane)
      nodes[lane] = {price + kPriceOfOffset * kLaneWidth * std::abs(lane - kMiddle), kInfinity, -1};
  }
}

Detour::Way Detour::search(const Query& query) {
  const Point* const aim = query.aim;
  const int last = static_cast<int>(stations_.size()) - 1;
  const auto relax = [&](int from, int to, double price) {
    const double cost = nodes_[from].cost + price + nodes_[to].price;
    if (cost < nodes_[to].cost) nodes_[to] = {nodes_[to].price, cost, from};
  };
  const auto distance_to_aim = [&](const Station& own) {
    return std::hypot(own.point[0] - (*aim)[0], own.point[1] - (*aim)[1]);
  };
  int aimed = aim ? 1 : -1;
  for (int i = 2; aim && i <= last; ++i) {
    if (distance_to_aim(stations_[i]) < distance_to_aim(stations_[aimed])) aimed = i;
  }

  int rejoined = -1;  // the last node at which a way is back on the path
  for (int i = 0; i <= last; ++i) {
    price_lanes(i, query.lanes);
    const int row = i * kLanes;
    if (i == 0) nodes_[kMiddle + query.start].cost = 0;
    for (int lane = 0; lane < kLanes && i == aimed; ++lane) {
      const Station& own = stations_[i];
      const double side =
          ((*aim)[1] - own.point[1]) * own.along[0] - ((*aim)[0] - own.point[0]) * own.along[1];
      // Only the other side of the path costs, or the way would settle wherever the plan strays.
      if (side * (lane - kMiddle) < 0)
        nodes_[row + lane].price += kPriceOfChangingSide * std::abs(side) / unit_;
    }
    for (int from = 0; from < kLanes && i > 0; ++from) {
      if (std::isinf(nodes_[row - kLanes + from].cost)) continue;
      for (int to = std::max(from - kMostLaneChange, 0);
           to <= std::min(from + kMostLaneChange, kLanes - 1); ++to) {
        const double own = (to - from) * kLaneWidth / kStationSpacing;
        relax(row - kLanes + from, row + to,
              square(own) + (i == 1 ? square(own - query.slope) / 2 : 0));
      }
    }
    for (int lane = 1; lane < kLanes; ++lane) relax(row + lane - 1, row + lane, kPriceOfSidestep);
    for (int lane = kLanes - 1; lane > 0; --lane)
      relax(row + lane, row + lane - 1, kPriceOfSidestep);
    if (i > 0 && std::isfinite(nodes_[row + kMiddle].cost)) rejoined = row + kMiddle;
    const auto by_cost = [](const Node& a, const Node& b) { return a.cost < b.cost; };
    const Node* const best = std::min_element(&nodes_[row], &nodes_[row] + kLanes, by_cost);
    if (std::isinf(best->cost)) break;
    const auto node = static_cast<int>(best - nodes_.data());
    if (i > 0 && node == rejoined && stations_[i].progress > query.needed) return {node, true};
    // Where the path goes on, the way need not be back on it yet.
    if (i == last && stations_[i].progress < leg_.second) return {node, true};
  }
  return {rejoined, rejoined == last * kLanes + kMiddle};
}

bool Detour::overlaps(int node) const {
  while (node >= kLanes && nodes_[node].price < kPriceOfOverlap) node = nodes_[node].parent;
  return node >= kLanes;
}

void Detour::trace(int node, const Point& robot) {
  for (; node >= 0; node = nodes_[node].parent) {
    const Station& own = stations_[node / kLanes];
    const double offset = (node % kLanes - kMiddle) * kLaneWidth * unit_;
    way_.push_back({own.point[0] - offset * own.along[1], own.point[1] + offset * own.along[0]});
  }
  std::reverse(way_.begin(), way_.end());
  // A robot that is beyond the lattice heads for it.
  if (std::hypot(robot[0] - way_[0][0], robot[1] - way_[0][1]) > unit_) way_[0] = robot;
  // The lanes fold over inside a corner, and the way then has a loop.
  for (auto from = way_.begin(); from != way_.end(); ++from) {
    const auto is_near = [&](const Point& own) {
      return std::hypot(own[0] - (*from)[0], own[1] - (*from)[1]) < kStationSpacing * unit_;
    };
    const auto to = std::find_if(way_.rbegin(), way_.rend(), is_near).base() - 1;
    if (to > from) way_.erase(from + 1, to);
  }
  Point before = way_[0];
  for (std::size_t i = 1; i + 1 < way_.size(); ++i) {
    const Point own = way_[i];
    for (int j = 0; j < 2; ++j) way_[i][j] = (before[j] + 2 * own[j] + way_[i + 1][j]) / 4;
    before = own;
  }
  distances_.assign(1, 0);
  for (std::size_t i = 1; i < way_.size(); ++i) {
    distances_.push_back(distances_.back() +
                         std::hypot(way_[i][0] - way_[i - 1][0], way_[i][1] - way_[i - 1][1]));
  }
}

Detour::Point Detour::point_on_way(double distance) const {
  const auto next = std::upper_bound(distances_.begin(), distances_.end(), std::max(distance, 0.0));
  if (next == distances_.end()) return way_.back();
  const Point* const to = &way_[next - distances_.begin()];
  const double share = (next[0] - std::max(distance, 0.0)) / (next[0] - next[-1]);
  return {to[0][0] + share * (to[-1][0] - to[0][0]), to[0][1] + share * (to[-1][1] - to[0][1])};
}

void Detour::bend(const Course& course, double* reference, double* u_reference, int waiting) const {
  if (way_.empty()) return;
  const int ix = course.coordinates()[0];
  const int iy = course.coordinates()[1];
  const int heading = course.steered_heading();
  const Station& here = stations_[0];
  // Half a turn for a robot that reverses.
  const double facing = heading < 0 ? 0 : course.state_at(here.progress, heading);
  const bool is_backward = std::cos(facing) * here.along[0] + std::sin(facing) * here.along[1] < 0;
  const double span = kStationSpacing * unit_ / 2;
  Point before{reference[ix], reference[iy]};
  double distance = lead_;
  double veer = 0;
  for (int t = 0; t <= problem_.horizon(); ++t) {
    double* const state = reference + static_cast<std::ptrdiff_t>(t) * problem_.states();
    distance += std::hypot(state[ix] - before[0], state[iy] - before[1]);
    before = {state[ix], state[iy]};
    const Point own = point_on_way(distance);
    state[ix] = own[0];
    state[iy] = own[1];
    if (heading < 0 || t < waiting) continue;
    const Point from = point_on_way(std::min(distance, distances_.back()) - span);
    const Point to = point_on_way(distance + span);
    const double sign = is_backward ? -1 : 1;
    const double bearing = std::atan2(sign * (to[1] - from[1]), sign * (to[0] - from[0]));
    const double change = wrapped(bearing - state[heading] - veer);
    state[heading] += veer += change;
    if (u_reference && t > waiting)
      course.add_turn(problem_, change,
                      u_reference + static_cast<std::ptrdiff_t>(t - 1) * problem_.controls());
  }
}

}  // namespace d3roc::detail
