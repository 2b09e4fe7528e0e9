// What a Route holds: a path's rows, and the search for a robot's place among them.
//
// Time, here, is the timetable's: a row's number, or a fraction between two.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <vector>

#include "control/path/timetable.hpp"

namespace d3roc::detail {

/// What a controller knows besides the robot's state.
struct Situation {
  double until = std::numeric_limits<double>::infinity();  ///< the progress at which it must stop
  double veer = 0;  ///< by which the way from the robot leaves the path's direction
  /// Of the robot. Only if that is known do the references wait while it turns to the path.
  std::optional<double> speed = {};
};

/// How the place on a path moves when the robot does not.
struct Urge {
  bool to_stop = true;     ///< on to a stop that is near
  bool into_bend = false;  ///< round a bend, before which the plans have stalled
};

class Course {
 public:
  Course(const Problem& problem, const Itinerary& itinerary);
  static const Course& of(const Route& route) { return *route.course_; }

  double length() const { return distances_.back(); }
  std::uint64_t id() const { return id_; }
  bool fits(const Problem& problem) const;
  const double* start() const { return rows_.data(); }
  const std::vector<int>& coordinates() const { return states_; }
  /// The state that points along the path; -1 if the robot need not face where it goes.
  int steered_heading() const { return mobility_.moves_sideways ? -1 : heading_; }
  bool limits_speed() const { return mobility_.speed_control >= 0; }
  /// About the distance that a horizon covers.
  double reach() const { return std::min(horizon_ * mobility_.top_speed, length()); }

  // These two are Route's.
  double find(const double* x) const;
  double follow(double progress, const double* x, double elapsed, Urge urge = {}) const;
  /// After a jump of the estimate or a change of the path. It follows if the old place fits about
  /// as well as any, and else finds another.
  double resume(double progress, const double* x, double elapsed, Urge urge) const;
  /// Whether a plan that steps from x to `next` neither drives nor turns to speak of.
  bool stands(double progress, const double* x, const double* next) const;
  double distance_between(const double* x, const double* other) const;

  /// Returns for how many stages the references stay in place, while the robot turns to the path.
  int write_references(const Problem& problem, double progress, const double* x, int stages,
                       double* reference, double* u_reference, Situation situation = {}) const;
  /// Adds to a command (m) what turns the robot so much more in a step, if it can turn on the spot.
  void add_turn(const Problem& problem, double turn, double* command) const;
  /// Narrows the limits (m each) of a robot that is commanded in speed, to the path's own within
  /// the next horizon; and further while it is `waiting` to face the path. Returns which control
  /// that is, or -1.
  int limit_speed(const Problem& problem, double progress, int waiting, double* lower,
                  double* upper) const;

  double state_at(double progress, int state) const;
  /// The progress of the stops before and after this, which may be infinite on a closed path.
  std::pair<double, double> leg_around(double progress) const;

 private:
  struct Nearest {
    double time;
    double distance;
  };
  struct Moment {
    double laps;
    int step;
    double share;
  };
  /// From one stop to the next.
  struct Stretch {
    double from;
    double to;
    bool is_turn;
  };

  int last() const { return static_cast<int>(distances_.size()) - 1; }
  const double* row(int index) const;
  double value(double time, int column) const;
  double time_at(double progress) const;
  double progress_at(double time) const;
  Moment moment_at(double time) const;
  Stretch stretch_at(double time) const;
  Nearest nearest_on(double step, const double* x) const;
  double distance_at(double time, const double* x) const;
  double mismatch(const Nearest& place, const double* x) const;
  double follow_leg(double now, const Stretch& leg, const double* x, double most) const;
  double follow_turn(double now, const Stretch& turn, const double* x) const;
  bool is_in_bend(double now, const Stretch& leg) const;
  bool keeps_up(double now, const Stretch& stretch, const double* x) const;
  double turn_before_driving(double now, const double* x, const Situation& situation) const;

  std::vector<int> states_;
  int heading_;
  bool is_closed_;
  bool has_direction_ = false;
  int n_;
  int m_;
  int horizon_;
  std::uint64_t id_;
  Mobility mobility_;
  std::vector<double> distances_;  ///< the progress at each step
  std::vector<double> speeds_;     ///< that the path allows there
  std::vector<double> rows_;       ///< (x, u) at each step
  std::vector<int> stops_;
  std::vector<bool> is_turn_;  ///< on the spot, in each step
};

}  // namespace d3roc::detail
