// Time, here, is the timetable's: a row's number, or a fraction between two.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include "control/guessed_path.hpp"
#include "control/timetable.hpp"
#include "control/trim.hpp"
#include "d3roc/path.hpp"
#include "model/geometry.hpp"
#include "support/checks.hpp"
#include "support/interrupt.hpp"

namespace d3roc {
namespace {

// Times the path's own speed.
constexpr double kFastestProgress = 2;
// Likewise, within one horizon of the end.
constexpr double kSlowestArrival = 0.5;
// Likewise, in a bend.
constexpr double kLeastSpeed = 0.25;
// In steps. Noise moves a robot back by less than this, and progress then only waits.
constexpr double kBacklash = 1;
// Of the distance along the path. Where that doubles back on itself, this chooses the later leg.
constexpr double kPreferenceForLater = 0.05;

// FNV-1a. The speeds are left out, so that a change of those keeps the progress.
std::uint64_t id_of(const Path& path) {
  std::uint64_t hash = path.is_closed ? 1 : 0xcbf29ce484222325;
  const auto add = [&](double number) {
    unsigned char bytes[sizeof number];
    std::memcpy(bytes, &number, sizeof number);
    for (const unsigned char byte : bytes) hash = (hash ^ byte) * 0x100000001b3;
  };
  for (const int state : path.states) add(state);
  for (const double coordinate : path.waypoints) add(coordinate);
  return hash | 1;
}

std::vector<double> trim_along(const Problem& problem, const Path& path,
                               const detail::Timetable& table) {
  const std::size_t n = problem.states();
  const std::size_t d = path.states.size();
  const std::size_t count = table.distances.size();
  const int heading = table.headings.empty() ? -1 : path.heading;
  std::vector<double> point = detail::nominal_point(problem);
  detail::require_memory(8.0 * static_cast<double>(count * point.size()), "the path");
  std::vector<double> rows;
  std::vector<double> move(n);
  detail::Trim trim(problem, path.states, heading);
  for (std::size_t k = 0; k < count; ++k) {
    if (k % 256 == 255) detail::poll_interrupt();
    for (std::size_t j = 0; j < d; ++j) {
      point[path.states[j]] = table.points[k * d + j];
      move[path.states[j]] = table.moves[k * d + j];
    }
    if (heading >= 0) {
      const std::size_t from = k + 1 == count && path.is_closed ? 0 : k;
      point[heading] = table.headings[k];
      move[heading] = table.headings[std::min(from + 1, count - 1)] - table.headings[from];
    }
    trim.hold_steady(move.data(), heading >= 0 ? point[heading] : 0, point.data());
    rows.insert(rows.end(), point.begin(), point.end());
  }
  // Steady motion leaves out what it takes to get from one row's states to the next.
  for (std::size_t k = 0; k + 1 < count; ++k) {
    if (k % 256 == 255) detail::poll_interrupt();
    double* const row = &rows[k * point.size()];
    std::copy_n(row + point.size(), n, move.data());
    for (std::size_t j = 0; j < d; ++j)
      move[path.states[j]] = row[path.states[j]] + table.moves[k * d + j];
    trim.steer_to(move.data(), row);
  }
  if (path.is_closed)
    std::copy_n(&rows[n], point.size() - n, &rows.back() + 1 - (point.size() - n));
  return rows;
}

// For each row, the share of its speed at which the commands that it needs would be within their
// limits. A command is taken to go with the speed, and its change with the square of that.
std::vector<double> feasible_shares(const Problem& problem, const std::vector<double>& rows) {
  const std::size_t n = problem.states();
  const std::size_t width = n + problem.controls();
  const auto& [lags, drift, gains, offsets] = problem.actuators();
  const std::vector<double> rest = detail::nominal_point(problem);
  std::vector<double> shares(rows.size() / width, 1);
  for (std::size_t k = 0; k + 2 < shares.size(); ++k) {
    for (std::size_t j = 0; n + j < width; ++j) {
      const double* needed = &rows[k * width + n + j];
      const double idle = (rest[n + j] - offsets[j]) / gains[j];
      const double command = (needed[0] - offsets[j]) / gains[j];
      const double allowed = std::clamp(command, problem.u_min()[j], problem.u_max()[j]);
      const double change = std::abs((needed[width] - needed[0]) / gains[j]);
      const double by_level = (allowed - idle) / (command - idle);
      const double by_rate = std::sqrt(problem.system().rate_limits()[j] / change);
      for (const double share : {by_level, by_rate}) {
        if (share > 0) shares[k] = std::clamp(share, kLeastSpeed, shares[k]);
      }
    }
  }
  return shares;
}

// A command that is only clipped loses part of a turn, and the robot then runs wide. So what
// exceeds a limit goes to the rows before and after, half each, for up to half a horizon.
void spread_excess(const Problem& problem, std::vector<double>& rows) {
  const int n = problem.states();
  const int width = n + problem.controls();
  const int last = static_cast<int>(rows.size()) / width - 1;
  for (int j = 0; n + j < width; ++j) {
    const double gain = problem.actuators().gains[j];
    const double offset = problem.actuators().offsets[j];
    if (gain == 0) continue;
    const double one = gain * problem.u_min()[j] + offset;
    const double other = gain * problem.u_max()[j] + offset;
    // Returns what does not fit.
    const auto add = [&](int row, double more) {
      double& needed = rows[static_cast<std::size_t>(row) * width + n + j];
      const double wanted = needed + more;
      needed = std::clamp(wanted, std::min(one, other), std::max(one, other));
      return wanted - needed;
    };
    std::vector<double> excess(last);
    for (int row = 0; row < last; ++row) excess[row] = add(row, 0);
    for (int row = 0; row < last; ++row) {
      for (const int way : {-1, 1}) {
        double rest = excess[row] / 2;
        for (int far = 1; rest != 0 && far <= problem.horizon() / 2; ++far) {
          const int next = row + way * far;
          if (next >= 0 && next < last) rest = add(next, rest);
        }
      }
    }
  }
}

}  // namespace

struct Route::Nearest {
  double time;
  double distance;
};

Route::Route(const Problem& problem, const Path& path)
    : states_(path.states),
      heading_(path.heading),
      is_closed_(path.is_closed),
      n_(problem.states()),
      m_(problem.controls()),
      horizon_(problem.horizon()),
      id_(id_of(path)) {
  detail::Timetable table(problem, path);
  rows_ = trim_along(problem, path, table);
  // Actuators with limits cannot make up for a bend that is taken too fast, so a plan would cut it.
  if (problem.system().limits_commands()) {
    const std::vector<double> shares = feasible_shares(problem, rows_);
    if (*std::min_element(shares.begin(), shares.end()) < 1) {
      table = {problem, path, table, shares};
      rows_ = trim_along(problem, path, table);
      spread_excess(problem, rows_);
    }
  }
  has_direction_ = !table.headings.empty();
  distances_ = std::move(table.distances);
}

bool Route::fits(const Problem& problem) const {
  return problem.states() == n_ && problem.controls() == m_;
}

const double* Route::row(int index) const {
  return &rows_[static_cast<std::size_t>(index) * (n_ + m_)];
}

Route::Moment Route::moment_at(double time) const {
  const double laps = is_closed_ ? std::floor(time / last()) : 0;
  const double within = std::clamp(time - laps * last(), 0.0, 1.0 * last());
  const int step = std::min(static_cast<int>(within), last() - 1);
  return {laps, step, within - step};
}

double Route::time_at(double progress) const {
  const double laps = is_closed_ ? std::floor(progress / length()) : 0;
  const double within = std::max(progress - laps * length(), 0.0);
  const auto next = std::upper_bound(distances_.begin(), distances_.end(), within);
  const double share = next == distances_.end() ? 0 : (within - next[-1]) / (next[0] - next[-1]);
  return laps * last() + static_cast<double>(next - distances_.begin() - 1) + share;
}

double Route::progress_at(double time) const {
  const auto [laps, step, share] = moment_at(time);
  return laps * length() + (1 - share) * distances_[step] + share * distances_[step + 1];
}

Route::Nearest Route::nearest_on(double step, const double* x) const {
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

// A path's end may lie beside its start, and one leg beside another that runs the other way.
double Route::find(const double* x) const {
  const double reach = std::min(horizon_, last()) * length() / last();
  const auto score = [&](const Nearest& place) {
    const double turn = heading_ < 0 ? 0 : x[heading_] - row(moment_at(place.time).step)[heading_];
    return place.distance + reach * (1 - std::cos(turn)) / 4;
  };
  Nearest best = nearest_on(0, x);
  Nearest early = best;  // the nearest that the start leads down to
  for (int step = 1; step < last(); ++step) {
    const Nearest own = nearest_on(step, x);
    if (early.time == step) early = own;
    if (score(own) < score(best) - 1e-9 * reach) best = own;
  }
  const bool is_at_start = !is_closed_ && score(early) <= 2 * score(best) + reach / 2;
  return progress_at(is_at_start ? early.time : best.time);
}

double Route::follow(double progress, const double* x, double elapsed) const {
  const double now = time_at(progress);
  const double most = kFastestProgress * std::min(elapsed, 1.0 * last());
  // It looks further than it moves, to see past a corner that the robot has cut.
  const double ahead = std::min(std::max(most, horizon_ / 2.0), last() / (is_closed_ ? 2.0 : 1.0));
  const double first = std::floor(now - kBacklash - std::min(most, ahead / 2));
  double time = now;
  double least = std::numeric_limits<double>::infinity();
  for (int i = 0; first + i <= now + ahead; ++i) {
    if (!is_closed_ && (first + i < 0 || first + i >= last())) continue;
    const Nearest own = nearest_on(first + i, x);
    const double score = own.distance - kPreferenceForLater * (progress_at(own.time) - progress);
    if (!(score < least)) continue;
    least = score;
    time = own.time;
  }
  if (time < now) time = std::min(time + kBacklash, now);
  // There the controls' reference brakes, and would hold a robot that has fallen behind for good.
  if (!is_closed_ && now >= last() - horizon_)
    time = std::max(time, now + kSlowestArrival * elapsed);
  return time == now ? progress : progress_at(std::clamp(time, now - most, now + most));
}

void Route::write_references(const Problem& problem, double progress, const double* x, int stages,
                             double* reference, double* u_reference) const {
  constexpr double kTurn = 6.283185307179586;
  const double now = time_at(progress);
  const auto value = [&](const Moment& at, int column) {
    return (1 - at.share) * row(at.step)[column] + at.share * row(at.step + 1)[column];
  };
  for (int t = 0; t <= stages; ++t) {
    const Moment at = moment_at(now + t);
    double* const state = reference + static_cast<std::ptrdiff_t>(t) * n_;
    for (int i = 0; i < n_; ++i) state[i] = value(at, i);
    if (heading_ < 0) continue;
    const double before = t > 0 ? state[heading_ - n_] : x[heading_];
    state[heading_] += kTurn * std::round((before - state[heading_]) / kTurn);
    if (!has_direction_) state[heading_] = before;
  }
  // A command is for the time at which it will act.
  const auto& [lags, drift, gains, offsets] = problem.actuators();
  for (int j = 0; j < m_ && u_reference; ++j) {
    for (int t = 0; t < stages; ++t) {
      const double needed = value(moment_at(now + t + problem.delays()[j] + lags[j]), n_ + j);
      const double command = gains[j] != 0 ? (needed - offsets[j]) / gains[j] : 0;
      u_reference[t * m_ + j] = std::clamp(command, problem.u_min()[j], problem.u_max()[j]);
    }
  }
}

}  // namespace d3roc
