#include "estimation/kalman.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "kernels/model/geometry.hpp"
#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

using Verdict = Gate::Verdict;

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kTurn = 6.283185307179586;

constexpr int kGuesses = 8;
// Of a state that nothing is known of. A sensor that says otherwise makes it jump.
constexpr double kUnknown = 100;
constexpr double kUnknownAngle = 0.5 * kTurn / kGuesses;
constexpr double kFarFromGuess = 5;  // standard deviations
constexpr int kMostRelinearizations = 20;
// Of the variance that a reading had before the others: with less left, it only repeats them.
constexpr double kRedundant = 1e-18;

// Evenly spread over [0, 1) as `guess` counts on, and differently for each `index`.
double spread(int guess, int index) {
  return std::fmod(guess * std::sqrt(2.0 + 1.37 * index), 1.0);
}

}  // namespace

Kalman::Kalman(Plant& plant, bool has_passengers)
    : plant_(plant),
      layout_(plant.layout()),
      has_passengers_(has_passengers),
      trial_(plant.make_gaussian(has_passengers)),
      point_(layout_.estimated()),
      before_(point_),
      errors_(std::max(plant.sensors().size(), layout_.estimated())),
      variances_(plant.sensors().size()),
      verdicts_(variances_.size()) {}

Track Kalman::make_track() const {
  return {plant_.make_gaussian(has_passengers_), std::vector<Track::Sensor>(variances_.size())};
}

int Kalman::guesses() const {
  const ModelShape& shape = plant_.problem().model().shape();
  const bool is_plain = shape.angles.empty() && shape.quaternions.empty();
  return is_plain && plant_.sensors().jacobian.is_constant() ? 1 : kGuesses;
}

bool Kalman::has_left_guess(const Track& track) const {
  constexpr double kSurer = 0.1;
  const auto& angles = plant_.problem().model().shape().angles;
  for (int i = 0; i < layout_.states; ++i) {
    const double unknown =
        std::count(angles.begin(), angles.end(), i) > 0 ? kUnknownAngle : kUnknown;
    if (track.belief.variance(i) > kSurer * unknown * unknown) return false;
  }
  return true;
}

void Kalman::reset(Track& track, bool is_anchored) const {
  std::fill(track.sensors.begin(), track.sensors.end(), Track::Sensor{{}, {}, is_anchored});
  track.belief.clear_columns();
  track.log_likelihood = 0;
  track.guess = 0;
}

bool Kalman::start_at(const Excitation& given, const double* x, const double* covariance,
                      Track& track) {
  reset(track, true);
  Gaussian& belief = track.belief;
  std::copy_n(x, layout_.states, belief.mean());
  if (covariance && !belief.add_covariance(covariance, layout_.states)) return false;
  plant_.normalize(belief.mean(), belief);
  plant_.assume_hidden(given, belief);
  return true;
}

void Kalman::start_from_guess(const Excitation& given, const double* hint, int guess,
                              Track& track) {
  const ModelShape& shape = plant_.problem().model().shape();
  reset(track, false);
  track.guess = guess;
  Gaussian& belief = track.belief;
  double* const x = belief.mean();
  const auto center = [&](int i) { return hint ? hint[i] : 0; };
  const bool is_curved = !plant_.sensors().jacobian.is_constant();
  for (int i = 0; i < layout_.states; ++i) {
    x[i] = center(i) + (is_curved && guess > 0 ? 2 * spread(guess, i) - 1 : 0);
    belief.add_column()[i] = kUnknown;
  }
  for (const int i : shape.angles) {
    const double turns = i == shape.angles[0] ? 1.0 * guess / kGuesses : spread(guess, i);
    x[i] = center(i) + wrapped(kTurn * turns);
    belief.column(i)[i] = kUnknownAngle;
  }
  for (const auto& parts : shape.quaternions) {
    for (const int i : parts) {
      x[i] = guess == 0 ? center(i) : i == parts[0] ? spread(guess, i) : 2 * spread(guess, i) - 1;
      belief.column(i)[i] = kUnknownAngle;
    }
  }
  plant_.normalize(x, belief);
  plant_.assume_hidden(given, belief);
}

void Kalman::linearize_at(const Excitation& given, const double* s, const double* measurement) {
  std::copy_n(s, point_.size(), point_.data());
  plant_.measure(given, s);
  difference(plant_.shape_of_readings(), measurement, plant_.expected(), errors_.data());
}

void Kalman::correct(const Excitation& given, const double* measurement, Track& track) {
  Gaussian& belief = track.belief;
  std::copy_n(belief.mean(), before_.size(), before_.data());
  plant_.allow_for_curvature(belief);
  linearize_at(given, belief.mean(), measurement);
  bool has_first_reading = false;
  for (std::size_t i = 0; i < verdicts_.size(); ++i)
    has_first_reading =
        has_first_reading || (!track.sensors[i].is_anchored && !std::isnan(errors_[i]));
  judge(track);

  // A first reading may lie far from the guess, so the sensors are linearised where it leads.
  const bool iterates = has_first_reading && !plant_.sensors().jacobian.is_constant();
  for (int round = 0; iterates && round < kMostRelinearizations; ++round) {
    trial_ = belief;
    take_readings(track, trial_);
    double move = 0;
    for (std::size_t i = 0; i < point_.size(); ++i)
      move = std::max(std::abs(trial_.mean()[i] - point_[i]) / (1 + std::abs(point_[i])), move);
    if (!trial_.is_finite() || move < 1e-9) break;
    linearize_at(given, trial_.mean(), measurement);
  }
  take_readings(track, belief);
  plant_.normalize(before_.data(), belief);
  belief.compress();

  const double gate = plant_.sensors().gate;
  for (std::size_t i = 0; i < verdicts_.size(); ++i) {
    auto& [reading, own, is_anchored] = track.sensors[i];
    if (std::isnan(reading.innovation)) continue;
    const double surprise = verdicts_[i] == Verdict::kUse ? reading.whitened : gate;
    if (!std::isnan(surprise)) track.log_likelihood -= 0.5 * surprise * surprise;
    if (!std::isnan(surprise) && is_anchored && variances_[i] > 0) {
      track.log_likelihood -= verdicts_[i] == Verdict::kUse ? std::log(reading.deviation)
                                                            : 0.5 * std::log(variances_[i]);
    }
    if (verdicts_[i] != Verdict::kUse || !is_anchored) reading.whitened = kNaN;
    if (!std::isnan(reading.whitened)) own.scale = adapted(own.scale, reading.whitened / own.scale);
    reading.scale = own.scale;
    is_anchored = true;
  }
}

// Each reading by itself, against the prediction.
void Kalman::judge(Track& track) {
  const Sensors& sensors = plant_.sensors();
  for (int i = 0; i < sensors.size(); ++i) {
    auto& [reading, gate, is_anchored] = track.sensors[i];
    reading = {errors_[i], kNaN, kNaN};
    reading.scale = gate.scale;
    verdicts_[i] = Verdict::kReject;
    if (std::isnan(errors_[i])) continue;
    variances_[i] =
        track.belief.variance_along(plant_.slope(i)) + sensors.sigma[i] * sensors.sigma[i];
    const double deviation = std::sqrt(variances_[i]);
    if (!is_anchored) {
      verdicts_[i] =
          std::abs(errors_[i]) > kFarFromGuess * deviation ? Verdict::kJump : Verdict::kUse;
    } else if (std::isfinite(errors_[i] + deviation)) {
      verdicts_[i] = gate.judge(errors_[i], deviation, sensors.gate, sensors.sigma[i] == 0);
    }
    reading.is_rejected = verdicts_[i] == Verdict::kReject;
  }
}

// The least change of x that explains a reading of this size becomes likely.
void Kalman::open_for_jump(const double* slope, double size, Gaussian& belief) const {
  constexpr double kGenerously = 10;
  double square = 0;
  for (int i = 0; i < layout_.states; ++i) square += slope[i] * slope[i];
  double* const column = belief.add_column();
  for (int i = 0; i < layout_.states && square > 0; ++i)
    column[i] = kGenerously * size * slope[i] / square;
}

void Kalman::take_readings(Track& track, Gaussian& belief) {
  const Sensors& sensors = plant_.sensors();
  const auto innovation_of = [&](int i) {
    double innovation = errors_[i];
    for (int j = 0; j < belief.size(); ++j)
      innovation -= plant_.slope(i)[j] * (belief.mean()[j] - point_[j]);
    return innovation;
  };
  for (int i = 0; i < sensors.size(); ++i) {
    if (verdicts_[i] == Verdict::kJump && std::isfinite(errors_[i]))
      open_for_jump(plant_.slope(i), innovation_of(i), belief);
  }
  for (int i = 0; i < sensors.size(); ++i) {
    if (verdicts_[i] == Verdict::kReject) continue;
    const double sigma = sensors.sigma[i];
    const double variance = belief.variance_along(plant_.slope(i)) + sigma * sigma;
    const double innovation = innovation_of(i);
    const bool repeats = sigma == 0 && variance <= kRedundant * variances_[i];
    if (repeats || !(variance > 1e-280) || !std::isfinite(innovation + variance)) continue;
    belief.condition(innovation, sigma, variance);
    Reading& reading = track.sensors[i].reading;
    reading.deviation = std::sqrt(variance);
    reading.whitened = innovation / reading.deviation;
  }
}

bool Kalman::adopt(const double* x, const double* covariance, Track& track) {
  const int n = layout_.states;
  Gaussian& belief = track.belief;
  plant_.allow_for_curvature(belief);
  std::copy_n(belief.mean(), n, point_.data());
  difference(plant_.problem().model().shape(), x, point_.data(), before_.data());
  double* const axis = errors_.data();
  for (int i = 0; i < n; ++i) {
    std::fill_n(axis, belief.size(), 0.0);
    axis[i] = 1;
    const double innovation = before_[i] - (belief.mean()[i] - point_[i]);
    const double own = belief.variance_along(axis);
    // A state that jumps teaches no more than one on the edge of the gate.
    const double variance =
        std::max(own + (covariance ? std::max(covariance[i * (n + 1)], 0.0) : 0),
                 std::pow(innovation / plant_.sensors().gate, 2));
    if (variance > 1e-280) belief.condition(innovation, std::sqrt(variance - own), variance);
  }
  // When a quaternion is given as its negative, so is all noise on it from now on.
  for (const auto& parts : plant_.problem().model().shape().quaternions) {
    if (baseline::hemisphere(parts, x, point_.data()) > 0) continue;
    for (int i = 0; i < layout_.k && plant_.problem().model().shape().noise_map_columns == 0; ++i) {
      if (std::count(parts.begin(), parts.end(), layout_.remembered[i]) > 0)
        belief.mean()[layout_.first_command + i] *= -1;
    }
  }
  std::copy_n(x, n, belief.mean());
  for (int j = 0; j < belief.columns(); ++j) std::fill_n(belief.column(j), n, 0.0);
  if (covariance && !belief.add_covariance(covariance, n)) return false;
  belief.compress();
  for (Track::Sensor& sensor : track.sensors) sensor = {{kNaN, kNaN, kNaN}, sensor.gate, true};
  return true;
}

}  // namespace d3roc::detail
