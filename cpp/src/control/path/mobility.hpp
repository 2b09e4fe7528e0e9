// How a robot can move, as trimming its model shows. Time is counted in steps.
#pragma once

#include <limits>
#include <vector>

#include "control/path/polyline.hpp"

namespace d3roc::detail {

/// Of each limit. The rest is for feedback.
constexpr double kUsableShare = 0.8;

struct Mobility {
  Mobility(const Problem& problem, const Path& path, const Polyline& line);

  double top_speed;  ///< of the path
  /// The most by which its limits let the speed fall in a step, less a reserve for feedback.
  double braking = std::numeric_limits<double>::infinity();
  bool reverses = false;
  bool moves_sideways = false;
  bool is_steered = false;  ///< like a car, it turns only as it drives
  /// On the spot; zero if it cannot. Likewise with a reserve.
  double turn_rate = 0;
  double turn_acceleration = std::numeric_limits<double>::infinity();
  /// Of a robot on wheels that is commanded in speed; else -1.
  int speed_control = -1;

  /// The model's (x, u) at rest, and what is added to that for a unit of speed or of turn rate.
  std::vector<double> rest;
  std::vector<double> driving;
  std::vector<double> turning;
};

/// The command under which the model gets this much of control j.
double command_for(const Problem& problem, int j, double needed);

}  // namespace d3roc::detail
