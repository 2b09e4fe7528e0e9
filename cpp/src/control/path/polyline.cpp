#include "control/path/polyline.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "support/interrupt.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

// With fewer waypoints, a zigzag is taken to be meant unless it is very small.
constexpr std::size_t kFewestOnAGrid = 12;
// In radians. A grid turns by at least 45 degrees.
constexpr double kLeastTurn = 0.3;
// In cells. A staircase lies within 0.7 of its line, and a right angle would be cut by 1.3.
constexpr double kSmoothingWidth = 2.8;
constexpr double kMostDisplacement = 0.9;
constexpr double kGridError = 0.31;  // a little over the root mean square of its errors
constexpr int kSamplesInACell = 2;

double quantile(Vector values, double share) {
  const auto place = static_cast<std::size_t>(share * static_cast<double>(values.size() - 1));
  std::nth_element(values.begin(), values.begin() + static_cast<std::ptrdiff_t>(place),
                   values.end());
  return values[place];
}

// Whittaker's smoother: least squares, with a penalty on third differences. So bends do not shrink,
// and keep their curvature up to the ends. Those stay where they are.
void smooth(Vector& values, double width) {
  constexpr std::size_t kBand = 4;
  constexpr double kDifference[kBand] = {-1, 3, -3, 1};
  const std::size_t count = values.size();
  const double penalty = std::pow(width, 6);
  const double first = values[0];
  const double last = values.back();
  std::vector<std::array<double, kBand>> upper(count, {1});  // from the diagonal on
  for (double& value : values) value -= first;
  upper[0][0] = upper.back()[0] = 1e6 * penalty;
  values.back() *= upper.back()[0];
  for (std::size_t i = 0; i + kBand <= count; ++i) {
    for (std::size_t j = 0; j < kBand; ++j) {
      for (std::size_t k = j; k < kBand; ++k)
        upper[i + j][k - j] += penalty * kDifference[j] * kDifference[k];
    }
  }
  for (std::size_t i = 0; i < count; ++i) {
    for (std::size_t j = 1; j < kBand && i + j < count; ++j) {
      const double factor = upper[i][j] / upper[i][0];
      for (std::size_t k = j; k < kBand; ++k) upper[i + j][k - j] -= factor * upper[i][k];
      values[i + j] -= factor * values[i];
    }
  }
  for (std::size_t i = count; i-- > 0;) {
    for (std::size_t j = 1; j < kBand && i + j < count; ++j)
      values[i] -= upper[i][j] * values[i + j];
    values[i] /= upper[i][0];
  }
  for (double& value : values) value += first;
  values[0] = first;
  values.back() = last;
}

// The steps of a shallow line are long. So it smooths more widely, for as long as that moves the
// first d columns no more than rounding to cells has.
void smooth_widely(std::vector<Vector>& columns, std::size_t d, double cell, double spacing) {
  const std::vector<Vector> raw = columns;
  for (const double factor : {1, 2, 4}) {
    std::vector<Vector> trial = raw;
    double square = 0;
    double worst = 0;
    for (std::size_t j = 0; j < d; ++j) smooth(trial[j], factor * kSmoothingWidth * cell / spacing);
    for (std::size_t i = 0; i < raw[0].size(); ++i) {
      double own = 0;
      for (std::size_t j = 0; j < d; ++j) own += std::pow((trial[j][i] - raw[j][i]) / cell, 2);
      square += own / static_cast<double>(raw[0].size());
      worst = std::max(own, worst);
    }
    if (factor > 1 && (square > kGridError * kGridError || std::sqrt(worst) > kMostDisplacement))
      return;
    columns.swap(trial);
  }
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
  const auto next =
      std::partition_point(distances_.begin() + 1, distances_.end(), [&](const double& own) {
        return progress_of(&own - distances_.data()) <= waypoints_[index];
      });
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
  if (distances_.size() < 4) return 0;
  if (distances_.size() < kFewestOnAGrid) largest /= 4;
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
  return heights.empty() ? 0 : std::max(quantile(heights, 0.25), quantile(gaps, 0.1));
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
  }
  if (count > 2) smooth_widely(columns, d_, cell, spacing);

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
    // An end stays in its cell, and so draws the line beside it off its middle.
    const double to_end = std::min(place, static_cast<double>(count) - place) * spacing;
    const double drawn = std::max(1 - to_end / (3 * kSmoothingWidth * cell), 0.0) / 2;
    if (moved <= (kMostDisplacement + drawn) * cell) continue;
    const bool is_near = corners.size() > 1 && distances_[vertex] - distances_[corners.back()] <
                                                   4 * kSmoothingWidth * cell;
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
