#include "control/path/course.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "control/path/feed_forward.hpp"
#include "model/geometry.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

// Times the path's own speed.
constexpr double kFastestProgress = 2;
// Likewise, within one horizon of a stop.
constexpr double kSlowestArrival = 0.5;
// In steps. Noise moves a robot back by less than this, and progress then only waits.
constexpr double kBacklash = 1;
// Of the distance along the path. Where that doubles back on itself, this chooses the later leg.
constexpr double kPreferenceForLater = 0.05;
// How far a robot may fall short of a stop on the way: in steps at the top speed, and in radians.
constexpr double kShortOfStop = 1;
constexpr double kShortOfTurn = 0.15;
// Of the length. A step on the spot makes this much progress, so that progress tells the time.
constexpr double kProgressOfTurn = 1e-9;
// In steps: far more than the rounding of that time.
constexpr double kInstant = 1e-3;
// In radians, within a horizon; and the share of its distance by which the place may lead there.
constexpr double kBend = 0.5;
constexpr double kMostLead = 0.75;
constexpr double kStanding = 0.4;  // of the path's own speed
// In radians. A robot that faces further from its path than this turns before it drives.
constexpr double kFacing = 0.9;
constexpr double kFacingAtRest = 0.05;
constexpr double kFacingAtStart = 0.15;  // a path that was planned anew may begin with a corner
// Times the path's speed, so that feedback has some room.
constexpr double kSpeedLimit = 1.1;
constexpr double kSpeedWhileTurning = 0.1;

// FNV-1a. The speeds are left out, so that a change of those keeps the progress.
std::uint64_t id_of(const Path& path, const std::vector<double>& headings) {
  std::uint64_t hash = path.is_closed ? 1 : 0xcbf29ce484222325;
  const auto add = [&](double number) {
    unsigned char bytes[sizeof number];
    std::memcpy(bytes, &number, sizeof number);
    for (const unsigned char byte : bytes) hash = (hash ^ byte) * 0x100000001b3;
  };
  for (const int state : path.states) add(state);
  for (const double coordinate : path.waypoints) add(coordinate);
  for (const double heading : headings) add(heading);
  return hash | 1;
}

}  // namespace

Course::Course(const Problem& problem, const Itinerary& itinerary)
    : states_(itinerary.path.states),
      heading_(itinerary.path.heading),
      is_closed_(itinerary.path.is_closed),
      n_(problem.states()),
      m_(problem.controls()),
      horizon_(problem.horizon()),
      id_(id_of(itinerary.path, itinerary.headings)),
      mobility_(itinerary.mobility) {
  Timetable table(itinerary);
  rows_ = feed_forward(problem, itinerary, table);
  has_direction_ = !table.headings.empty();
  stops_ = table.stops;
  for (int k = 0; k <= table.last(); ++k) {
    const double distance = table.distances[k];
    distances_.push_back(itinerary.line.progress(distance));
    speeds_.push_back(itinerary.line.speed(distance));
    is_turn_.push_back(k < table.last() && table.distances[k + 1] == distance && !stops_.empty());
  }
  for (int k = last() - 1; k > 0; --k)
    distances_[k] = std::min(distances_[k], distances_[k + 1] - kProgressOfTurn * length());
}

bool Course::fits(const Problem& problem) const {
  return problem.states() == n_ && problem.controls() == m_;
}

const double* Course::row(int index) const {
  return &rows_[static_cast<std::size_t>(index) * (n_ + m_)];
}

Course::Moment Course::moment_at(double time) const {
  const double laps = is_closed_ ? std::floor(time / last()) : 0;
  const double within = std::clamp(time - laps * last(), 0.0, 1.0 * last());
  const int step = std::min(static_cast<int>(within), last() - 1);
  return {laps, step, within - step};
}

double Course::time_at(double progress) const {
  const double laps = is_closed_ ? std::floor(progress / length()) : 0;
  const double within = std::max(progress - laps * length(), 0.0);
  const auto next = std::upper_bound(distances_.begin(), distances_.end(), within);
  const double share = next == distances_.end() ? 0 : (within - next[-1]) / (next[0] - next[-1]);
  return laps * last() + static_cast<double>(next - distances_.begin() - 1) + share;
}

double Course::progress_at(double time) const {
  const auto [laps, step, share] = moment_at(time);
  return laps * length() + (1 - share) * distances_[step] + share * distances_[step + 1];
}

Course::Nearest Course::nearest_on(double step, const double* x) const {
  const double* from = row(moment_at(step).step);
  const double* to = from + n_ + m_;
  double along = 0;
  double square = 0;
  for (const int i : states_) {
    along += (x[i] - from[i]) * (to[i] - from[i]);
    square += (to[i] - from[i]) * (to[i] - from[i]);
  }
  const double share = square > 0 ? std::clamp(along / square, 0.0, 1.0) : 1;
  double squared_distance = 0;
  for (const int i : states_)
    squared_distance += std::pow(x[i] - from[i] - share * (to[i] - from[i]), 2);
  return {step + share, std::sqrt(squared_distance)};
}

double Course::value(double time, int column) const {
  const Moment at = moment_at(time);
  return (1 - at.share) * row(at.step)[column] + at.share * row(at.step + 1)[column];
}

double Course::state_at(double progress, int state) const {
  return value(time_at(progress), state);
}

Course::Stretch Course::stretch_at(double time) const {
  if (stops_.empty()) return {is_closed_ ? -kInfinity : 0, is_closed_ ? kInfinity : last(), false};
  const Moment at = moment_at(time + kInstant);
  const auto next = std::upper_bound(stops_.begin(), stops_.end(), at.step);
  const int from = next > stops_.begin() ? next[-1] : is_closed_ ? stops_.back() - last() : 0;
  const int to = next < stops_.end() ? *next : last() + (is_closed_ ? stops_[0] : 0);
  return {at.laps * last() + from, at.laps * last() + to, is_turn_[at.step]};
}

std::pair<double, double> Course::leg_around(double progress) const {
  const Stretch leg = stretch_at(time_at(progress));
  if (std::isinf(leg.to)) return {-kInfinity, kInfinity};
  return {progress_at(leg.from), progress_at(leg.to)};
}

double Course::distance_at(double time, const double* x) const {
  double square = 0;
  for (const int i : states_) square += std::pow(x[i] - value(time, i), 2);
  return std::sqrt(square);
}

// One leg may lie beside another that runs the other way.
double Course::mismatch(const Nearest& place, const double* x) const {
  const double turn = heading_ < 0 ? 0 : x[heading_] - row(moment_at(place.time).step)[heading_];
  return place.distance + reach() * (1 - std::cos(turn)) / 4;
}

// A path's end may lie beside its start.
double Course::find(const double* x) const {
  Nearest best = nearest_on(0, x);
  Nearest early = best;  // the nearest that the start leads down to
  double least = mismatch(best, x);
  const double first_stop = stretch_at(0).to;
  for (int step = 1; step < last(); ++step) {
    const Nearest own = nearest_on(step, x);
    if (early.time == step && step < first_stop) early = own;
    if (own.distance >= least || mismatch(own, x) >= least - 1e-9 * reach()) continue;
    least = mismatch(best = own, x);
  }
  const bool is_at_start = !is_closed_ && mismatch(early, x) <= 2 * least + reach() / 2;
  return progress_at(is_at_start ? early.time : best.time);
}

double Course::resume(double progress, const double* x, double elapsed, Urge urge) const {
  const double found = find(x);
  // A path that was planned anew starts at the robot, which is `progress` short of the old place.
  const double allowed = std::min(reach() / 4, progress / 3);
  if (!is_closed_ && progress > length() + allowed) return found;
  const auto mismatch_at = [&](double own) {
    return mismatch({time_at(own), distance_at(time_at(own), x)}, x);
  };
  if (mismatch_at(progress) < mismatch_at(found) + allowed + 2 * elapsed * mobility_.top_speed) {
    const double kept =
        follow(std::min(progress, is_closed_ ? kInfinity : length()), x, elapsed, urge);
    if (mismatch_at(kept) < mismatch_at(found) + allowed) return kept;
  }
  return found +
         (is_closed_ ? length() * std::max(std::round((progress - found) / length()), 0.0) : 0);
}

double Course::follow(double progress, const double* x, double elapsed, Urge urge) const {
  const double now = time_at(progress);
  const Stretch stretch = stretch_at(now);
  const double most = kFastestProgress * std::min(elapsed, 1.0 * last());
  double time = stretch.is_turn ? follow_turn(now, stretch, x) : follow_leg(now, stretch, x, most);
  const double led = now + std::min(kSlowestArrival * elapsed, most);
  // There the controls' reference brakes, and would hold a robot that has fallen behind for good.
  if (urge.to_stop && now >= stretch.to - horizon_ && keeps_up(now, stretch, x))
    time = std::max(time, led);
  // Before a sharp bend, a plan may prefer to wait for the reference to come round. That waits too.
  if (time < led && !stretch.is_turn && distance_at(now, x) < kMostLead * reach() &&
      is_in_bend(now, stretch))
    time = urge.into_bend ? led : std::max(time, now);
  return time == now ? progress : progress_at(std::min(time, stretch.to));
}

double Course::follow_leg(double now, const Stretch& leg, const double* x, double most) const {
  // It looks further than it moves, to see past a corner that the robot has cut.
  const double past_corner =
      time_at(progress_at(now) + std::min(2 * distance_at(now, x), reach())) - now;
  const double ahead =
      std::min(std::max({most, horizon_ / 2.0, past_corner}), last() / (is_closed_ ? 2.0 : 1.0));
  const double first = std::max(std::floor(now - kBacklash - std::min(most, ahead / 2)), leg.from);
  double time = now;
  double least = kInfinity;
  for (int i = 0; first + i <= now + ahead && first + i < leg.to; ++i) {
    const Nearest own = nearest_on(first + i, x);
    const double score = own.distance - kPreferenceForLater * progress_at(own.time);
    if (!(score < least)) continue;
    least = score;
    time = own.time;
  }
  if (time < now) time = std::min(time + kBacklash, now);
  return std::clamp(time, now - most, now + most);
}

double Course::follow_turn(double now, const Stretch& turn, const double* x) const {
  const double middle = (value(turn.from, heading_) + value(turn.to - kInstant, heading_)) / 2;
  const double way = middle > value(turn.from, heading_) ? 1 : -1;
  const double own = middle + wrapped(x[heading_] - middle);
  double step = std::floor(now + kInstant);
  while (step < turn.to && way * (own - row(moment_at(step).step + 1)[heading_]) >= 0) ++step;
  if (step >= turn.to) return turn.to;
  const double* from = row(moment_at(step).step) + heading_;
  return std::max(now, step + std::max((own - *from) / (from[n_ + m_] - *from), 0.0));
}

bool Course::is_in_bend(double now, const Stretch& leg) const {
  if (heading_ < 0) return false;
  if (now < leg.from + horizon_ / 2.0 && (is_closed_ || leg.from > 0)) return true;
  const double from = std::max(now - horizon_ / 2.0, leg.from);
  const double to = std::min(now + horizon_, leg.to);
  const double first = row(moment_at(from).step)[heading_];
  for (int i = 1; from + i < to; ++i) {
    if (std::cos(row(moment_at(from + i).step)[heading_] - first) < std::cos(kBend)) return true;
  }
  return false;
}

double Course::distance_between(const double* x, const double* other) const {
  double square = 0;
  for (const int i : states_) square += std::pow(x[i] - other[i], 2);
  return std::sqrt(square);
}

bool Course::stands(double progress, const double* x, const double* next) const {
  const double* const own = row(moment_at(time_at(progress)).step);
  const bool turns = mobility_.turn_rate > 0 &&
                     std::abs(next[heading_] - x[heading_]) > kStanding * mobility_.turn_rate;
  return !turns && distance_between(x, next) < kStanding * distance_between(own, own + n_ + m_);
}

// A robot that is held before a cusp must not start on the next leg from there.
bool Course::keeps_up(double now, const Stretch& stretch, const double* x) const {
  if (stretch.is_turn) return std::abs(wrapped(value(now, heading_) - x[heading_])) < kShortOfTurn;
  if (!is_closed_ && stretch.to == last()) return true;
  const double* from = row(moment_at(now).step);
  double behind = 0;
  double square = 0;
  for (const int i : states_) {
    behind += (value(now, i) - x[i]) * (from[n_ + m_ + i] - from[i]);
    square += std::pow(from[n_ + m_ + i] - from[i], 2);
  }
  return behind <= kShortOfStop * mobility_.top_speed * std::sqrt(square);
}

// A robot that is far from its path must face away from its direction to get there.
double Course::turn_before_driving(double now, const double* x, const Situation& situation) const {
  if (!situation.speed || mobility_.turn_rate == 0 || mobility_.moves_sideways || !has_direction_ ||
      stretch_at(now).is_turn)
    return 0;
  const double error = wrapped(value(now, heading_) + situation.veer - x[heading_]);
  const double under_way = progress_at(now + 1) - progress_at(now);
  const double share = *situation.speed < under_way ? *situation.speed / under_way : 1;
  const bool is_at_start = now < horizon_ / 4.0 && !is_closed_;
  // In a bend or on a detour, a plan has its own reasons to face another way.
  double allowed = kFacing;
  if (situation.veer == 0 && (is_at_start || share == 1 || !is_in_bend(now, stretch_at(now))))
    allowed =
        std::max(std::pow(share, 4) * (is_at_start ? kFacingAtStart : kFacing), kFacingAtRest);
  if (situation.veer == 0)
    allowed += std::atan2(distance_at(now, x), horizon_ * mobility_.top_speed / 4);
  return std::copysign(std::max(std::abs(error) - allowed, 0.0), error);
}

int Course::write_references(const Problem& problem, double progress, const double* x, int stages,
                             double* reference, double* u_reference, Situation situation) const {
  const double now = time_at(progress);
  // A plan that saw past a stop would turn back before it.
  double end = stretch_at(now).to;
  if (std::isfinite(situation.until))
    end = std::clamp(time_at(situation.until), std::min(now, end), end);
  const double turn = turn_before_driving(now, x, situation);
  const double rate = std::copysign(mobility_.turn_rate, turn);
  const double wait = turn != 0 ? turn / rate : 0;
  const auto value_after = [&](double steps, int column) {
    const double time = std::min(now + std::max(steps - wait, 0.0), end);
    const bool is_pose =
        column == heading_ || std::count(states_.begin(), states_.end(), column) > 0;
    const bool stands = steps < wait || (time == end && (is_closed_ || end < last()));
    if (!stands || is_pose)
      return steps < wait && column == heading_ ? x[column] + rate * steps : value(time, column);
    return mobility_.rest[column] + (steps < wait ? rate * mobility_.turning[column] : 0);
  };
  for (int t = 0; t <= stages; ++t) {
    double* const state = reference + static_cast<std::ptrdiff_t>(t) * n_;
    for (int i = 0; i < n_; ++i) state[i] = value_after(t, i);
    if (heading_ < 0) continue;
    const double before = t > 0 ? state[heading_ - n_] : x[heading_];
    state[heading_] = before + (has_direction_ ? wrapped(state[heading_] - before) : 0);
  }
  // A command is for the time at which it will act.
  for (int j = 0; j < m_ && u_reference; ++j) {
    for (int t = 0; t < stages; ++t) {
      const double ahead = t + problem.delays()[j] + problem.actuators().lags[j];
      const double needed = value_after(t < wait ? t : ahead, n_ + j);
      u_reference[t * m_ + j] =
          std::clamp(command_for(problem, j, needed), problem.u_min()[j], problem.u_max()[j]);
    }
  }
  return static_cast<int>(std::ceil(wait));
}

void Course::add_turn(const Problem& problem, double turn, double* command) const {
  for (int j = 0; j < m_ && mobility_.turn_rate > 0; ++j) {
    const double more =
        std::clamp(turn, -mobility_.turn_rate, mobility_.turn_rate) * mobility_.turning[n_ + j];
    command[j] = std::clamp(command[j] + command_for(problem, j, more) - command_for(problem, j, 0),
                            problem.u_min()[j], problem.u_max()[j]);
  }
}

int Course::limit_speed(const Problem& problem, double progress, int waiting, double* lower,
                        double* upper) const {
  const int j = mobility_.speed_control;
  if (j < 0) return j;
  const double now = time_at(progress);
  double speed = 0;
  for (int t = 0; t <= horizon_; ++t) speed = std::max(speeds_[moment_at(now + t).step], speed);
  const double share = std::max(kSpeedLimit - 4.0 * waiting / horizon_, kSpeedWhileTurning);
  const double most = share * speed * mobility_.driving[n_ + j];
  const double one = command_for(problem, j, mobility_.rest[n_ + j] + most);
  const double other = command_for(problem, j, mobility_.rest[n_ + j] - most);
  lower[j] = std::min(one, other);
  upper[j] = std::max(one, other);
  return j;
}

}  // namespace d3roc::detail
