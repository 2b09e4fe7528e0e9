#include "control/path/feed_forward.hpp"

#include <algorithm>
#include <cmath>

#include "control/path/trim.hpp"
#include "support/checks.hpp"
#include "support/interrupt.hpp"

namespace d3roc::detail {
namespace {

// In a bend, as a share of the path's own speed.
constexpr double kLeastSpeed = 1.0 / 3;

std::vector<double> trim_along(const Problem& problem, const Path& path, const Timetable& table) {
  const std::size_t n = problem.states();
  const std::size_t d = path.states.size();
  const std::size_t count = table.distances.size();
  const int heading = table.headings.empty() ? -1 : path.heading;
  std::vector<double> point = nominal_point(problem);
  require_memory(8.0 * static_cast<double>(count * point.size()), "the path");
  std::vector<double> rows;
  std::vector<double> move(n);
  Trim trim(problem, path.states, heading);
  for (std::size_t k = 0; k < count; ++k) {
    if (k % 256 == 255) poll_interrupt();
    for (std::size_t j = 0; j < d; ++j) {
      point[path.states[j]] = table.points[k * d + j];
      move[path.states[j]] = table.moves[k * d + j];
    }
    if (heading >= 0) {
      point[heading] = table.headings[k];
      move[heading] = table.turns[k];
    }
    trim.hold_steady(move.data(), heading >= 0 ? point[heading] : 0, point.data());
    // At rest, the motion says nothing of the heading.
    if (heading >= 0 && length_of(&table.moves[k * d], d) == 0) point[heading] = table.headings[k];
    rows.insert(rows.end(), point.begin(), point.end());
  }
  // Steady motion leaves out what it takes to get from one row's states to the next.
  for (std::size_t k = 0; k + 1 < count; ++k) {
    if (k % 256 == 255) poll_interrupt();
    if (table.is_stop(static_cast<int>(k) + 1)) continue;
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
std::vector<double> feasible_shares(const Problem& problem, const Timetable& table,
                                    const Mobility& mobility, const std::vector<double>& rows) {
  const int n = problem.states();
  const std::vector<double>& rest = mobility.rest;
  const std::size_t width = rest.size();
  std::vector<double> shares(rows.size() / width, 1);
  for (int k = 0; k + 1 < table.last(); ++k) {
    if (table.is_stop(k + 1) || table.is_stop(k + 2)) continue;
    for (int j = 0; j < problem.controls(); ++j) {
      const double* needed = &rows[k * width + n + j];
      const double idle = command_for(problem, j, rest[n + j]);
      const double command = command_for(problem, j, needed[0]);
      // A turn that took all of a limit would leave feedback none to correct it with.
      const bool turns =
          !mobility.turning.empty() && mobility.speed_control >= 0 && j != mobility.speed_control;
      const double usable = turns ? kUsableShare : 1;
      const double limit = (command < idle ? problem.u_min() : problem.u_max())[j];
      const double change = command_for(problem, j, needed[width]) - command;
      // No speed is low enough for a bend that is tighter than the steering.
      const bool helps = !mobility.is_steered || j == mobility.speed_control;
      const double by_level = !helps ? 1 : usable * (limit - idle) / (command - idle);
      const double by_rate =
          std::sqrt((change < 0 ? problem.du_min() : problem.du_max())[j] / change);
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

// Limited commands cannot make up for a bend that is taken too fast, so a plan would cut it.
std::vector<double> feed_forward(const Problem& problem, const Itinerary& itinerary,
                                 Timetable& table) {
  std::vector<double> rows = trim_along(problem, itinerary.path, table);
  const std::vector<double> shares = feasible_shares(problem, table, itinerary.mobility, rows);
  if (*std::min_element(shares.begin(), shares.end()) > 1 - 1e-9) return rows;
  table = {itinerary, table, shares};
  rows = trim_along(problem, itinerary.path, table);
  spread_excess(problem, rows);
  return rows;
}

}  // namespace d3roc::detail
