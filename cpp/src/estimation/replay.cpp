#include "estimation/replay.hpp"

#include <algorithm>
#include <cmath>
#include <string>

#include "estimation/filter.hpp"
#include "support/checks.hpp"
#include "support/interrupt.hpp"

namespace d3roc::detail {
namespace {

// The guesses at a start are told apart within this many rows, or else it hardly matters.
constexpr std::size_t kRowsForStart = 300;
constexpr std::size_t kRowsOfGuess = 10;

// The xi of one row is offset + link * (the next row's xi) + rest * (a standard normal).
struct Link {
  std::vector<double> offset;
  std::vector<double> columns;  ///< those of `link`, and then those of `rest`
};

Link link_of(const Gaussian& belief, Gaussian& rest) {
  const int size = belief.size();
  Link link{{belief.mean() + size, belief.mean() + 2 * size}, {}};
  const auto append = [&](const double* column) {
    link.columns.insert(link.columns.end(), column, column + size);
  };
  rest.clear_columns();
  for (int j = size; j < belief.columns(); ++j)
    std::copy_n(belief.column(j) + size, size, rest.add_column());
  rest.compress();
  link.columns.reserve(std::size_t{2} * size * size);
  for (int j = 0; j < size; ++j) append(belief.column(j) + size);
  for (int j = 0; j < size; ++j) append(rest.column(j));
  return link;
}

// gaussian becomes offset + matrix * gaussian.
void map(const double* offset, const double* matrix, Gaussian& gaussian) {
  const int size = gaussian.size();
  std::vector<double> mean(offset, offset + size);
  for (int at = 0; at < size * size; ++at)
    mean[at % size] += matrix[at] * gaussian.mean()[at / size];
  std::copy(mean.begin(), mean.end(), gaussian.mean());
  baseline::Series<double> columns(size, size);
  std::copy_n(matrix, size * size, columns[0]);
  gaussian.transform(columns, size);
}

}  // namespace

Replay::Replay(const Loop& loop) : plant_(loop), kalman_(plant_) {
  require(plant_.layout().sensors > 0, "the system has no sensors");
}

Excitation Replay::before(const LoggedRows& stretch, std::size_t row) const {
  const std::size_t last = row > 0 ? row - 1 : 0;
  return {stretch.controls + last * plant_.layout().m,
          stretch.parameters ? stretch.parameters + last * plant_.layout().parameters
                             : plant_.loop().parameters.values.data()};
}

Excitation Replay::at(const LoggedRows& stretch, std::size_t row) const {
  Excitation given = before(stretch, row);
  if (stretch.parameters) given.parameters = stretch.parameters + row * plant_.layout().parameters;
  if (stretch.sigmas) given.sigmas = stretch.sigmas + row * plant_.sensors().size();
  return given;
}

Track Replay::start(Kalman& kalman, const LoggedRows& stretch, const double* center) {
  Track track = kalman.make_track();
  if (stretch.rows == 0) return track;
  if (stretch.start) {
    require(kalman.start_at(before(stretch, 0), stretch.start, stretch.start_covariance, track),
            "covariance must be symmetric and positive semi-definite");
  } else {
    kalman.start_from_guess(before(stretch, 0), center ? center : find_start(stretch).data(), 0,
                            track);
  }
  return track;
}

void Replay::advance(Kalman& kalman, const LoggedRows& stretch, std::size_t row, Track& track) {
  if (row % 256 == 255) poll_interrupt();
  Excitation given = before(stretch, row);
  given.inflation = track.inflation;
  if (row > 0) {
    plant_.predict(given, track.belief);
    track.pass(1);
  }
  kalman.correct(at(stretch, row), stretch.measurements + row * plant_.sensors().size(), track,
                 Role::kOffline);
  if (row >= kRowsOfGuess) kalman.start_histories(track);
}

std::vector<double> Replay::find_start(const LoggedRows& whole) {
  LoggedRows stretch = whole;
  stretch.rows = std::min(whole.rows, kRowsForStart);
  std::vector<double> best(plant_.layout().states);
  double best_score = -std::numeric_limits<double>::infinity();
  Track track = kalman_.make_track();
  for (int guess = 0; guess < kalman_.guesses(); ++guess) {
    kalman_.start_from_guess(before(stretch, 0), nullptr, guess, track);
    std::vector<double> first;
    for (std::size_t row = 0; row < stretch.rows; ++row) {
      advance(kalman_, stretch, row, track);
      if (row == 0) first.assign(track.belief.mean(), track.belief.mean() + best.size());
    }
    // Only a clear gain beats an earlier guess, so that rounding does not choose between equals.
    if (!track.belief.is_finite() || !(track.log_likelihood > best_score + 1)) continue;
    best_score = track.log_likelihood;
    best = first;
  }
  const std::vector<double> smoothed = smooth(stretch, best.data())[0].x;
  const auto is_finite = [](double value) { return std::isfinite(value); };
  return std::all_of(smoothed.begin(), smoothed.end(), is_finite) ? smoothed : best;
}

// Backwards in the filter's own standard normal variables, so that no covariance is inverted and
// exact sensors need no special care.
std::vector<Belief> Replay::smooth(const LoggedRows& stretch, const double* center) {
  const Layout& layout = plant_.layout();
  const int size = layout.with_history();
  require_memory(static_cast<double>(stretch.rows) * (32.0 * size * size + 1000),
                 "smoothing " + std::to_string(stretch.rows) + " rows");
  Kalman kalman(plant_, true);
  Track track = start(kalman, stretch, center);
  Gaussian xi(size, 2 * size);
  Gaussian scratch = plant_.make_gaussian();
  std::vector<Belief> beliefs(stretch.rows, make_belief(plant_.loop()));
  std::vector<Link> links(stretch.rows);
  for (std::size_t row = 0; row < stretch.rows; ++row) {
    advance(kalman, stretch, row, track);
    if (row > 0) links[row - 1] = link_of(track.belief, scratch);
    track.belief.clone_state();
    write_belief(layout, track.belief, beliefs[row]);
    for (int i = 0; i < layout.sensors; ++i) beliefs[row].readings[i] = track.sensors[i].reading;
  }

  for (int i = 0; i < size; ++i) xi.add_column()[i] = 1;
  std::vector<double> filtered(layout.estimated());
  Gaussian smoothed(layout.estimated(), layout.estimated());
  for (std::size_t row = stretch.rows; row-- > 0;) {
    if (row % 256 == 255) poll_interrupt();
    if (const Link& link = links[row]; !link.offset.empty()) {
      map(link.offset.data(), link.columns.data(), xi);
      for (int j = size; j < 2 * size; ++j)
        std::copy_n(&link.columns[j * size], size, xi.add_column());
      xi.compress();
    }
    // The root is lower triangular, so s depends on no later part of xi.
    smoothed.assign_states(xi, smoothed.size());
    read_mean(layout, beliefs[row], filtered.data());
    map(filtered.data(), beliefs[row].root.data(), smoothed);
    if (!stretch.start && row < kStartingSteps) pull_into_ranges(plant_.system(), smoothed);
    plant_.normalize(filtered.data(), smoothed);
    write_belief(layout, smoothed, beliefs[row]);
  }
  return beliefs;
}

}  // namespace d3roc::detail
