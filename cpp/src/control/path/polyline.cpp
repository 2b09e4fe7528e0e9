#include "control/path/polyline.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "support/interrupt.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

// With fewer, a zigzag is taken to be meant.
constexpr std::size_t kFewestOnAGrid = 12;
// In radians. A grid turns by at least 45 degrees.
constexpr double kLeastTurn = 0.3;
// In cells. A staircase lies within 0.7 of its line, and a right angle would be cut by 1.3.
constexpr double kSmoothingWidth = 4;
constexpr double kMostDisplacement = 0.9;
constexpr int kSamplesInACell = 2;

double quantile(Vector values, double share) {
  const auto place = static_cast<std::size_t>(share * static_cast<double>(values.size() - 1));
  std::nth_element(values.begin(), values.begin() + static_cast<std::ptrdiff_t>(place),
                   values.end());
  return values[place];
}

// By a Gaussian. The values are zero at both ends, and go on beyond them as an odd function.
Vector blurred(const Vector& values, double width) {
  const int last = static_cast<int>(values.size()) - 1;
  const int reach = static_cast<int>(std::ceil(3 * width));
  Vector padded(values.size() + std::size_t{2} * reach);
  for (int i = -reach; i <= last + reach; ++i) {
    const int phase = (i % (2 * last) + 2 * last) % (2 * last);
    padded[i + reach] = phase <= last ? values[phase] : -values[2 * last - phase];
  }
  Vector result(values.size());
  double total = 0;
  for (int offset = -reach; offset <= reach; ++offset) {
    const double weight = std::exp(-0.5 * offset * offset / (width * width));
    total += weight;
    for (int i = 0; i <= last; ++i) result[i] += weight * padded[i + offset + reach];
  }
  for (double& value : result) value /= total;
  return result;
}

// What the first pass takes away is blurred and put back, so that bends do not shrink. The ends
// stay where they are.
void smooth(Vector& values, double width) {
  const auto last = static_cast<double>(values.size() - 1);
  Vector rest(values.size());
  for (std::size_t i = 0; i < values.size(); ++i)
    rest[i] = values[i] - values[0] - (values.back() - values[0]) * static_cast<double>(i) / last;
  for (int pass = 0; pass < 2; ++pass) {
    const Vector kept = blurred(rest, width);
    for (std::size_t i = 0; i < rest.size(); ++i) rest[i] -= kept[i];
  }
  for (std::size_t i = 1; i + 1 < values.size(); ++i) values[i] -= rest[i];
}

}  // namespace

double length_of(const double* vector, std::size_t size) {
  double length = 0;
  for (std::size_t i = 0; i < size; ++i) length = std::hypot(length, vector[i]);
  return length;
}

Polyline::Polyline(const Path& path) : d_(path.states.size()) {
  const std::size_t count = path.waypoints.size() / d_;
  Vector row(width());
  for (std::size_t i = 0; i < count + (path.is_closed ? 1 : 0); ++i) {
    std::copy_n(&path.waypoints[i % count * d_], d_, row.data());
    row[d_] = path.speeds[i % path.speeds.size()];
    add(row.data());
    waypoints_.push_back(rows_.back() = length());
  }
}

void Polyline::add(const double* row) {
  double gap = 0;
  for (std::size_t j = 0; j < d_ && !rows_.empty(); ++j)
    gap = std::hypot(gap, row[j] - rows_[rows_.size() - width() + j]);
  if (!rows_.empty() && length() + gap == length()) return;
  distances_.push_back(rows_.empty() ? 0 : length() + gap);
  rows_.insert(rows_.end(), row, row + width());
}

double Polyline::at(double distance, std::size_t coordinate) const {
  const std::size_t next =
      std::upper_bound(distances_.begin() + 1, distances_.end(), distance) - distances_.begin();
  const double* from = &rows_[(next - 1) * width() + coordinate];
  if (next == distances_.size()) return *from;
  const double share =
      (distance - distances_[next - 1]) / (distances_[next] - distances_[next - 1]);
  return *from + share * (from[width()] - *from);
}

double Polyline::distance_of_waypoint(std::size_t index) const {
  const auto progress_of = [&](std::size_t vertex) { return rows_[vertex * width() + d_ + 1]; };
  const auto next = std::partition_point(
      distances_.begin() + 1, distances_.end(),
      [&](const double& own) { return progress_of(&own - distances_.data()) <= waypoints_[index]; });
  if (next == distances_.end()) return length();
  const std::size_t i = next - distances_.begin();
  const double share =
      (waypoints_[index] - progress_of(i - 1)) / (progress_of(i) - progress_of(i - 1));
  return next[-1] + share * (next[0] - next[-1]);
}

void Polyline::write_direction(double from, double to, double* direction) const {
  for (std::size_t j = 0; j < d_; ++j) direction[j] = at(to, j) - at(from, j);
  const double length = length_of(direction, d_);
  for (std::size_t j = 0; j < d_ && length > 0; ++j) direction[j] /= length;
}

double Polyline::typical_spacing() const {
  double sum = 0;
  for (std::size_t i = 1; i < distances_.size(); ++i)
    sum += std::pow(distances_[i] - distances_[i - 1], 2) / length();
  return sum;
}

// A step is a turn that is taken back within a few vertices. Zero if there is none.
double Polyline::cell_size(double largest) const {
  if (distances_.size() < kFewestOnAGrid) return 0;
  Vector gaps(distances_.size() - 1);
  for (std::size_t i = 0; i < gaps.size(); ++i) gaps[i] = distances_[i + 1] - distances_[i];
  const double longest = std::min(3 * quantile(gaps, 0.5), largest);
  Vector heights;
  Vector turn(d_);
  Vector earlier(d_);
  double earlier_at = 0;
  for (std::size_t i = 1; i < gaps.size(); ++i) {
    for (std::size_t j = 0; j < d_; ++j) {
      const double* own = &rows_[i * width() + j];
      turn[j] = (own[width()] - *own) / gaps[i] - (*own - *(own - width())) / gaps[i - 1];
    }
    const double size = length_of(turn.data(), d_);
    if (size < kLeastTurn) continue;
    const double likeness = std::inner_product(turn.begin(), turn.end(), earlier.begin(), 0.0);
    const double run = distances_[i] - earlier_at;
    if (likeness < -0.5 * size && run <= longest)
      heights.push_back(run * std::clamp(size, std::sqrt(0.5), 1.0));
    for (std::size_t j = 0; j < d_; ++j) earlier[j] = turn[j] / size;
    earlier_at = distances_[i];
  }
  return heights.empty() ? 0 : quantile(heights, 0.25);
}

void Polyline::smooth_steps(double largest_cell) {
  constexpr double kMostCells = 1e6;
  const double cell = cell_size(largest_cell);
  if (cell * kMostCells < length() || cell == 0) return;
  Vector rows(rows_.begin(), rows_.begin() + static_cast<std::ptrdiff_t>(width()));
  smooth_between(0, distances_.size() - 1, cell, rows);
  distances_.clear();
  rows_.clear();
  for (std::size_t at = 0; at < rows.size(); at += width()) add(&rows[at]);
}

// The vertices that smoothing moves too far are corners, and each part between them is smoothed by
// itself.
void Polyline::smooth_between(std::size_t first, std::size_t last, double cell,
                              Vector& rows) const {
  poll_interrupt();
  const double span = distances_[last] - distances_[first];
  const auto count = static_cast<std::size_t>(std::ceil(kSamplesInACell * span / cell));
  const double spacing = span / static_cast<double>(count);
  std::vector<Vector> columns(width(), Vector(count + 1));
  for (std::size_t j = 0; j < width(); ++j) {
    for (std::size_t i = 0; i < count; ++i)
      columns[j][i] = at(distances_[first] + spacing * static_cast<double>(i), j);
    columns[j][count] = rows_[last * width() + j];
    if (j < d_ && count > 1) smooth(columns[j], kSmoothingWidth * cell / spacing);
  }

  std::vector<std::size_t> corners{first};
  double worst = 0;  // of the vertices near the last corner
  for (std::size_t vertex = first + 1; vertex < last; ++vertex) {
    const double place = (distances_[vertex] - distances_[first]) / spacing;
    const std::size_t i = std::min(static_cast<std::size_t>(place), count - 1);
    double moved = 0;
    for (std::size_t j = 0; j < d_; ++j) {
      const double* own = &columns[j][i];
      const double smoothed = own[0] + (place - static_cast<double>(i)) * (own[1] - own[0]);
      moved = std::hypot(moved, smoothed - rows_[vertex * width() + j]);
    }
    if (moved <= kMostDisplacement * cell) continue;
    const bool is_near = corners.size() > 1 && distances_[vertex] - distances_[corners.back()] <
                                                   3 * kSmoothingWidth * cell;
    if (is_near && moved <= worst) continue;
    if (is_near) corners.pop_back();
    corners.push_back(vertex);
    worst = moved;
  }
  if (corners.size() > 1) {
    corners.push_back(last);
    for (std::size_t i = 1; i < corners.size(); ++i)
      smooth_between(corners[i - 1], corners[i], cell, rows);
    return;
  }
  for (std::size_t i = 1; i <= count; ++i) {
    for (const Vector& column : columns) rows.push_back(column[i]);
  }
}

}  // namespace d3roc::detail
