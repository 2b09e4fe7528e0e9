// How a Kalman filter starts: from a state that is given, or from guesses at one that is unknown.
#include <algorithm>
#include <cmath>

#include "estimation/kalman.hpp"
#include "estimation/sum_of_squares.hpp"
#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

constexpr double kTurn = 6.283185307179586;

constexpr int kGuesses = 8;
// Of a state that nothing is known of, in the least changes of it that the sensors show. A sensor
// that says otherwise makes it jump.
constexpr double kUnknown = 1e5;
// Of such a deviation: how far apart the guesses lie, for sensors that are not linear.
constexpr double kGuessSpacing = 1e-3;
constexpr double kUnknownActuator = 0.05;  // of its range
constexpr double kUnknownAngle = 0.5 * kTurn / kGuesses;

// Evenly spread over [0, 1) as `guess` counts on, and differently for each `index`.
double spread(int guess, int index) {
  return std::fmod(guess * std::sqrt(2.0 + 1.37 * index), 1.0);
}

}  // namespace

void widen(const ModelShape& shape, double factor, Gaussian& belief) {
  const auto limit = [&](int i, double most) {
    if (const double deviation = std::sqrt(belief.variance(i)); deviation > most)
      belief.scale_error(i, std::max(most / deviation, 1 / factor));
  };
  for (int i = 0; i < shape.states; ++i) belief.scale_error(i, factor);
  for (const int i : shape.angles) limit(i, kUnknownAngle);
  for (const auto& parts : shape.quaternions) {
    for (const int i : parts) limit(i, kUnknownAngle / 2);
  }
}

int Kalman::guesses() const {
  const ModelShape& shape = plant_.system().model().shape();
  const bool is_plain = shape.angles.empty() && shape.quaternions.empty();
  return is_plain && plant_.sensors().jacobian.is_constant() ? 1 : kGuesses;
}

bool Kalman::has_left_guess(const Track& track) const {
  constexpr double kSurer = 0.1;
  for (int i = 0; i < layout_.states; ++i) {
    if (track.belief.variance(i) > kSurer * track.unknown[i] * track.unknown[i]) return false;
  }
  return true;
}

void Kalman::reset(Track& track, bool is_anchored) const {
  std::fill(track.sensors.begin(), track.sensors.end(), Track::Sensor{{}, {}, is_anchored});
  std::fill(track.known_past.begin(), track.known_past.end(), is_anchored ? 0 : -1);
  track.belief.clear_columns();
  track.starting = is_anchored ? 0 : kStartingSteps;
  track.log_likelihood = 0;
  track.guess = track.steps_at_rest = 0;
  track.inflation = 1;
}

bool Kalman::start_at(const Excitation& given, const double* x, const double* covariance,
                      Track& track) {
  reset(track, true);
  Gaussian& belief = track.belief;
  std::copy_n(x, layout_.states, belief.mean());
  if (covariance && !belief.add_covariance(covariance, layout_.states)) return false;
  plant_.normalize(belief.mean(), belief);
  plant_.assume_hidden(given, belief);
  plant_.start_history(given, belief);
  return true;
}

double Kalman::center_of(const double* hint, int state) const {
  const double value = hint ? hint[state] : 0;
  const double low = plant_.system().lowest_states()[state];
  const double high = plant_.system().highest_states()[state];
  const bool is_within = low <= value && value <= high;
  return is_within || std::isinf(high - low) ? std::clamp(value, low, high) : (low + high) / 2;
}

// The variances that n steps in one place leave: each reading's in `variances_`, and each state's
// in `point_`. One step's shocks are passed on and summed, which spares n compressions.
void Kalman::sum_noise_of_steps(const Excitation& given, Gaussian& noise) {
  const int n = layout_.states;
  const int first_shock = noise.columns();
  std::copy_n(noise.mean(), n, point_.data());
  plant_.predict(given, noise, point_.data());
  std::fill(latencies_.begin(), latencies_.end(), 0);
  Excitation prompt = given;
  prompt.latencies = latencies_.data();
  plant_.measure(prompt, noise.mean());
  std::fill(variances_.begin(), variances_.end(), 0);
  std::fill(point_.begin(), point_.end(), 0);
  for (int left = n - 1;; --left) {
    const int first = left > 0 ? first_shock : 0;  // the first error counts only at the end
    for (int k = 0; k < plant_.sensors().size(); ++k) {
      noise.variance_along(plant_.slope(k));
      variances_[k] += sum_of_squares(noise.along() + first, noise.columns() - first);
    }
    for (int j = first; j < noise.columns(); ++j) {
      for (int i = 0; i < n; ++i) point_[i] += noise.column(j)[i] * noise.column(j)[i];
    }
    if (left == 0) break;
    noise.transform(plant_.transition(), layout_.estimated());
    plant_.normalize(noise.mean(), noise);
  }
  for (std::size_t k = 0; k < variances_.size(); ++k) {
    const double own = std::isfinite(variances_[k]) ? variances_[k] : 0;
    variances_[k] = std::pow(plant_.sensors().sigma[k], 2) + own;
  }
}

// By the least change of each state that some reading shows within n steps, so that the start does
// not depend on units. A state that none shows goes by its own noise.
void Kalman::measure_unknown(const Excitation& given, const double* hint, Track& track) {
  constexpr double kWithoutScale = 100;
  // A coupling as weak as this stands for is rounding.
  constexpr double kLargest = 1e12;
  const int n = layout_.states;
  const ModelShape& shape = plant_.system().model().shape();
  Gaussian& noise = track.belief;
  Gaussian& pushes = trial_;
  for (int i = 0; i < n; ++i) noise.mean()[i] = center_of(hint, i);
  noise.clear_columns();
  plant_.normalize(noise.mean(), noise);
  plant_.assume_hidden(given, noise);
  sum_noise_of_steps(given, noise);
  pushes.clear_columns();
  for (int i = 0; i < n; ++i) pushes.add_column()[i] = 1;
  std::vector<double>& visibility = track.unknown;
  std::fill(visibility.begin(), visibility.end(), 0);
  for (int step = 0; step < n; ++step, pushes.transform(plant_.transition(), layout_.estimated())) {
    for (int k = 0; k < plant_.sensors().size(); ++k) {
      pushes.variance_along(plant_.slope(k));
      const double unit = 1 / std::sqrt(variances_[k]);
      for (int i = 0; i < n && variances_[k] > 0; ++i) {
        const double shown = pushes.along()[i];
        if (std::isfinite(shown)) visibility[i] = std::max(std::abs(shown) * unit, visibility[i]);
      }
    }
  }
  for (int i = 0; i < n; ++i) {
    const double shown = kUnknown / visibility[i];
    const double shaken = kUnknown * std::sqrt(point_[i]);
    track.unknown[i] = shown < kLargest                  ? shown
                       : shaken > 0 && shaken < kLargest ? shaken
                                                         : kWithoutScale;
    // Half a turn in a step looks like half a turn the other way.
    const auto limit_by = [&](int angle) {
      const double turn = std::abs(plant_.transition()[i][angle]);
      if (angle != i && turn * track.unknown[i] > kTurn / 2) track.unknown[i] = kTurn / 2 / turn;
    };
    for (const int angle : shape.angles) limit_by(angle);
    for (const auto& parts : shape.quaternions) std::for_each(parts.begin(), parts.end(), limit_by);
  }
}

void Kalman::start_from_guess(const Excitation& given, const double* hint, int guess,
                              Track& track) {
  const ModelShape& shape = plant_.system().model().shape();
  if (guess == 0) {
    measure_unknown(given, hint, track);
    unknown_ = track.unknown;
  }
  track.unknown = unknown_;
  reset(track, false);
  track.guess = guess;
  Gaussian& belief = track.belief;
  double* const x = belief.mean();
  const bool is_curved = !plant_.sensors().jacobian.is_constant();
  for (int i = 0; i < layout_.states; ++i) {
    const double aside = is_curved && guess > 0 ? 2 * spread(guess, i) - 1 : 0;
    x[i] = center_of(hint, i) + aside * kGuessSpacing * track.unknown[i];
    belief.add_column()[i] = track.unknown[i];
  }
  for (const int i : shape.angles) {
    const double turns = i == shape.angles[0] ? 1.0 * guess / kGuesses : spread(guess, i);
    x[i] = center_of(hint, i) + wrapped(kTurn * turns);
    belief.column(i)[i] = track.unknown[i] = kUnknownAngle;
  }
  for (const auto& parts : shape.quaternions) {
    for (const int i : parts) {
      x[i] = guess == 0      ? center_of(hint, i)
             : i == parts[0] ? spread(guess, i)
                             : 2 * spread(guess, i) - 1;
      belief.column(i)[i] = kUnknownAngle;
      track.unknown[i] = 4 * kUnknownAngle;  // an attitude never counts as a guess by itself
    }
  }
  plant_.normalize(x, belief);
  plant_.assume_hidden(given, belief);
  // Nor is it known where an actuator that lags has got to.
  for (std::size_t j = 0; j < layout_.drives.size(); ++j) {
    const double range = plant_.loop().command_range(static_cast<int>(j));
    if (const int slot = layout_.drives[j].lag_slot; slot >= 0 && std::isfinite(range))
      belief.add_column()[slot] = kUnknownActuator * range;
  }
  plant_.start_history(given, belief);
}

}  // namespace d3roc::detail
