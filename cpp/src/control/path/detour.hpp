// The way round the obstacles that lie on a path.
//
// Within one horizon it is often cheaper to wait before an obstacle than to pass it, and no
// gradient says which side is open. So dynamic programming searches a lattice of offsets from the
// path, on both sides at once and well beyond the horizon. The references then take that way.
#pragma once

#include <array>
#include <vector>

#include "control/path/clearance.hpp"
#include "control/path/course.hpp"

namespace d3roc::detail {

class Detour {
 public:
  Detour(const Problem& problem, const Layout& layout);

  /// Call it first. Without obstacles that bear on this course, there is nothing to plan.
  bool finds_obstacles(const Course& course, const double* parameters);
  /// Returns whether the path ahead is blocked. `aim`, which may be null, is the state at which
  /// the last plan ended. Its side is preferred. The references lead a robot that has stalled.
  bool plan(const Course& course, double progress, const double* x, const double* aim,
            bool has_stalled);

  // These two are for a path that is blocked.

  Situation situation() const { return situation_; }
  /// Moves the path's references onto the way, at the same speed. The first `waiting` stay, and
  /// `u_reference` may be null.
  void bend(const Course& course, double* reference, double* u_reference, int waiting) const;

 private:
  using Point = std::array<double, 2>;

  static constexpr int kStations = 25;
  static constexpr int kMiddle = 36;  ///< the lane of the path itself
  static constexpr int kLanes = 2 * kMiddle + 1;

  /// A cross-section of the path.
  struct Station {
    double progress;
    Point point;
    Point along;
    double heading;
  };
  struct Node {
    double price;  ///< of being here; infinite if it is blocked
    double cost;   ///< of the best way here
    int parent;
  };

  struct Query {
    int start;     ///< the robot's lane, counted from the path
    double slope;  ///< of its heading
    const Point* aim;
    int lanes;      ///< on each side
    double needed;  ///< the progress from which a way that is back on the path may end
  };
  struct Way {
    int node = -1;  ///< at which it ends, if there is any
    bool gets_through = false;
  };

  Station station_beside(const Course& course, double progress, const Point& robot) const;
  Station station_at(const Course& course, double progress) const;
  double clearance(const Station& station, double offset, double enough);
  double first_blocked(const Course& course, double from, double to);
  void price_lanes(int index, int lanes);
  Way search(const Query& query);
  bool overlaps(int node) const;
  void trace(int node, const Point& robot);
  Point point_on_way(double distance) const;

  const Problem& problem_;
  Clearance clearance_;

  // The search in progress.
  double unit_ = 0;  ///< the lattice's scale: about the robot's radius
  double lead_ = 0;  ///< how far along the way the references begin
  std::pair<double, double> leg_;
  std::vector<Station> stations_;
  std::vector<Node> nodes_;  ///< (stations, lanes)
  std::vector<Point> way_;
  std::vector<double> distances_;  ///< along the way
  Situation situation_;
};

}  // namespace d3roc::detail
