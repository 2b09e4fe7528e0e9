#include "estimation/kalman.hpp"

#include <algorithm>
#include <cmath>

#include "estimation/sum_of_squares.hpp"
#include "kernels/model/geometry.hpp"
#include "model/geometry.hpp"
#include "support/numbers.hpp"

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
constexpr double kMostInflation = 1e6;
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

void Track::pass(double steps) {
  for (double& each : known_past) each += each < 0 ? 0 : steps;
  starting = std::max(starting - steps, 0.0);
}

void open_for_jump(const double* slope, double size, int states, Gaussian& belief) {
  constexpr double kGenerously = 10;
  // The states' own variances weigh them, so that their units do not.
  const auto weighted = [&](int i) {
    return slope[i] == 0 ? 0 : slope[i] * (belief.variance(i) + 1e-100);
  };
  double square = 0;
  for (int i = 0; i < states; ++i) square += slope[i] * weighted(i);
  double* const column = belief.add_column();
  for (int i = 0; i < states && square > 0; ++i)
    column[i] = kGenerously * size * (weighted(i) / square);
}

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

void pull_into_ranges(const System& system, Gaussian& belief) {
  constexpr double kPlausible = 3;  // standard deviations
  for (int i = 0; i < system.states(); ++i) {
    const double value = belief.mean()[i];
    const double gap =
        std::clamp(value, system.lowest_states()[i], system.highest_states()[i]) - value;
    if (gap == 0) continue;
    const double variance = belief.variance(i);
    if (!(gap * gap < kPlausible * kPlausible * variance)) continue;
    // The other states follow, as far as their errors go with its own.
    for (int j = 0; j < belief.columns(); ++j) {
      const double* error = belief.column(j);
      const double size = error[i] * gap / variance;
      for (int row = 0; row < belief.rows(); ++row) belief.mean()[row] += size * error[row];
    }
  }
}

Kalman::Kalman(Plant& plant, bool has_clones)
    : plant_(plant),
      layout_(plant.layout()),
      has_clones_(has_clones),
      trial_(plant.make_gaussian(has_clones ? layout_.with_history() : 0)),
      point_(layout_.with_history()),
      before_(point_),
      errors_(std::max(plant.sensors().size(), layout_.with_history())),
      variances_(plant.sensors().size()),
      readings_(variances_),
      latencies_(variances_),
      unknown_(layout_.states) {}

Track Kalman::make_track() const {
  Track track{plant_.make_gaussian(has_clones_ ? layout_.with_history() : 0),
              std::vector<Track::Sensor>(variances_.size()),
              std::vector<double>(variances_.size())};
  track.unknown.resize(layout_.states);
  return track;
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

// A reading from before the history is of no use. Until there is a history, it counts as prompt.
void Kalman::screen(const Excitation& given, const double* measurement, const Track& track) {
  constexpr double kRounding = 1e-6;
  for (int i = 0; i < plant_.sensors().size(); ++i) {
    const double known = std::min<double>(track.known_past[i], plant_.history().depth(i));
    latencies_[i] = known < 0 ? 0 : plant_.latency(given, i);
    readings_[i] = latencies_[i] > std::max(known, 0.0) + kRounding ? kNaN : measurement[i];
  }
}

void Kalman::start_histories(Track& track) const {
  for (const int i : plant_.history().sensors()) {
    if (track.known_past[i] >= 0 || !track.sensors[i].is_anchored) continue;
    plant_.forget_past(i, track.belief);
    track.belief.compress();
    track.known_past[i] = 0;
    track.sensors[i].is_anchored = false;
  }
}

bool Kalman::awaits_late_reading(const Track& track) const {
  const std::vector<int>& late = plant_.history().sensors();
  return std::any_of(late.begin(), late.end(), [&](int i) {
    const double known = track.known_past[i];
    const bool is_overdue = known > plant_.history().depth(i) + plant_.loop().horizon;
    return known >= 0 && !track.sensors[i].is_anchored && !is_overdue;
  });
}

void Kalman::linearize_at(const Excitation& given, const double* s, const double* measurement) {
  std::copy_n(s, point_.size(), point_.data());
  plant_.measure(given, s);
  difference(plant_.shape_of_readings(), measurement, plant_.expected(), errors_.data());
}

void Kalman::correct(const Excitation& arrived, const double* measurement, Track& track,
                     Role role) {
  Gaussian& belief = track.belief;
  Excitation given = arrived;
  if (layout_.history > 0) {
    screen(arrived, measurement, track);
    given.latencies = latencies_.data();
    measurement = readings_.data();
  }
  std::copy_n(belief.mean(), before_.size(), before_.data());
  linearize_at(given, belief.mean(), measurement);
  bool has_first_reading = false;
  for (std::size_t i = 0; i < variances_.size(); ++i)
    has_first_reading =
        has_first_reading || (!track.sensors[i].is_anchored && !std::isnan(errors_[i]));
  plant_.allow_for_curvature(belief);
  judge(measurement, track, role);
  adapt_inflation(track);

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
  if (track.starting > 0) pull_into_ranges(plant_.system(), belief);
  plant_.normalize(before_.data(), belief);

  const double gate = plant_.sensors().gate;
  for (std::size_t i = 0; i < variances_.size(); ++i) {
    auto& [reading, own, is_anchored, verdict] = track.sensors[i];
    if (std::isnan(reading.innovation)) continue;
    const double misfit = verdict == Verdict::kUse ? reading.whitened : gate;
    if (!std::isnan(misfit)) track.log_likelihood -= 0.5 * misfit * misfit;
    if (!std::isnan(misfit) && is_anchored && variances_[i] > 0) {
      track.log_likelihood -=
          verdict == Verdict::kUse ? std::log(reading.deviation) : 0.5 * std::log(variances_[i]);
    }
    if (verdict != Verdict::kUse || !is_anchored) reading.whitened = kNaN;
    if (!std::isnan(reading.whitened)) own.scale = adapted(own.scale, reading.whitened / own.scale);
    reading.scale = own.scale;
    reading.is_rejected = verdict == Verdict::kReject;
    is_anchored = true;
  }
  plant_.record(given, belief);
  belief.compress();
}

// Each reading by itself, against the prediction.
void Kalman::judge(const double* measurement, Track& track, Role role) {
  const Sensors& sensors = plant_.sensors();
  const int horizon = plant_.loop().horizon;
  bool has_changed = false;
  for (int i = 0; i < sensors.size(); ++i) {
    has_changed = has_changed || (!std::isnan(measurement[i]) &&
                                  measurement[i] != track.sensors[i].gate.last_reading);
  }
  // Between its readings, a slow sensor that has been moving speaks against a standstill.
  for (int i = 0; i < sensors.size(); ++i) {
    const Gate& gate = track.sensors[i].gate;
    has_changed =
        has_changed || (std::isnan(measurement[i]) && gate.repeats == 0 && gate.missed < horizon);
  }
  track.steps_at_rest = has_changed ? 0 : std::min(track.steps_at_rest, horizon) + 1;
  const Stillness stillness = track.steps_at_rest > horizon ? Stillness::kLong
                              : has_changed                 ? Stillness::kNone
                                                            : Stillness::kBrief;
  for (int i = 0; i < sensors.size(); ++i) {
    auto& [reading, gate, is_anchored, verdict] = track.sensors[i];
    reading = {errors_[i], kNaN, kNaN};
    reading.scale = gate.scale;
    verdict = Verdict::kReject;
    if (std::isnan(errors_[i])) {
      gate.skip();
      continue;
    }
    const double sigma = plant_.sigma(i);
    variances_[i] = track.belief.variance_along(plant_.slope(i)) + sigma * sigma;
    const double deviation = std::sqrt(variances_[i]);
    if (!is_anchored) {
      const bool is_far = std::abs(errors_[i]) > kFarFromGuess * deviation;
      verdict = is_far || track.known_past[i] >= 0 ? Verdict::kJump : Verdict::kUse;
    } else if (std::isfinite(errors_[i] + deviation)) {
      verdict = gate.judge({measurement[i], errors_[i], deviation},
                           {sensors.gate, sigma == 0, stillness, role});
    }
  }
}

// Once the prediction has run away, the model's noise is inflated until the innovations have no
// bias. The estimate then follows the sensors, and its covariance says how little is known.
void Kalman::adapt_inflation(Track& track) {
  constexpr double kWhenLost = 4;
  constexpr double kRise = 1.2;
  constexpr double kFall = 0.85;
  double lost_by = 0;
  double factor = kFall;
  for (std::size_t i = 0; i < variances_.size(); ++i) {
    const Track::Sensor& sensor = track.sensors[i];
    if (sensor.verdict == Verdict::kLost)
      lost_by = std::fmax(std::abs(errors_[i]) / std::sqrt(variances_[i]), lost_by);
    if (sensor.gate.is_biased())
      factor = std::max(sensor.verdict == Verdict::kUse ? kRise : 1, factor);
  }
  if (lost_by == 0 && track.inflation == 1) return;
  track.inflation =
      std::clamp(track.inflation * (lost_by > 0 ? kWhenLost : factor), 1.0, kMostInflation);
  if (lost_by <= 1) return;
  widen(plant_.system().model().shape(), std::min(lost_by, kMostInflation), track.belief);
  plant_.realign_history(track.belief);
}

double Kalman::innovation_of(int i, const Gaussian& belief) const {
  double innovation = errors_[i];
  for (int j = 0; j < belief.size(); ++j)
    innovation -= plant_.slope(i)[j] * (belief.mean()[j] - point_[j]);
  return innovation;
}

// The jumps come last. Before the others they would make outliers of readings that passed the gate.
void Kalman::take_readings(Track& track, Gaussian& belief) {
  const int count = plant_.sensors().size();
  const auto take = [&](auto is_due) {
    for (int i = 0; i < count; ++i) {
      if (is_due(track.sensors[i])) take_reading(i, track.sensors[i], belief);
    }
  };
  const auto is_inlier = [](const Track::Sensor& own) {
    return own.verdict == Verdict::kUse && own.is_anchored;
  };
  take(is_inlier);
  for (int i = 0; i < count; ++i) {
    if (!track.sensors[i].has_jumped() || !std::isfinite(errors_[i])) continue;
    open_for_jump(plant_.prompt_slope(i), innovation_of(i, belief), layout_.states, belief);
    plant_.realign_history(belief);
  }
  take(
      [&](const Track::Sensor& own) { return own.verdict != Verdict::kReject && !is_inlier(own); });
}

void Kalman::take_reading(int i, Track::Sensor& sensor, Gaussian& belief) {
  const double sigma = plant_.sigma(i);
  const double variance = belief.variance_along(plant_.slope(i)) + sigma * sigma;
  const double innovation = innovation_of(i, belief);
  const bool repeats = sigma == 0 && variance <= kRedundant * variances_[i];
  if (repeats || !(variance > 1e-280) || !std::isfinite(innovation + variance)) return;
  const double deviation = std::sqrt(variance);
  const bool is_vague = sensor.has_jumped() || variances_[i] > 4 * variance;
  if (sensor.is_anchored && is_vague && sigma > 0 &&
      sensor.gate.conflicts(innovation / deviation, plant_.sensors().gate)) {
    sensor.verdict = Verdict::kReject;
    return;
  }
  belief.condition(innovation, sigma, variance);
  sensor.reading.deviation = deviation;
  sensor.reading.whitened = innovation / deviation;
}

bool Kalman::adopt(const double* x, const double* covariance, bool is_loaded, Track& track) {
  const int n = layout_.states;
  Gaussian& belief = track.belief;
  plant_.allow_for_curvature(belief);
  std::copy_n(belief.mean(), n, point_.data());
  difference(plant_.system().model().shape(), x, point_.data(), before_.data());
  double* const axis = errors_.data();
  saw_outlier_ = false;
  adopted_ = {};
  track.inflation = 1;
  const bool states_are_sensors = plant_.system().sensors().size() == 0;
  for (int i = 0; i < n; ++i) {
    std::fill_n(axis, belief.size(), 0.0);
    axis[i] = 1;
    const double innovation = before_[i] - (belief.mean()[i] - point_[i]);
    const double own = belief.variance_along(axis);
    // A state that jumps teaches no more than one on the edge of the gate.
    const double expected = own + (covariance ? std::max(covariance[i * (n + 1)], 0.0) : 0);
    const double edge = std::pow(innovation / plant_.sensors().gate, 2);
    const double variance = is_loaded ? expected : std::max(expected, edge);
    saw_outlier_ = saw_outlier_ || edge > expected;
    if (variance > 1e-280) belief.condition(innovation, std::sqrt(variance - own), variance);
    if (!states_are_sensors || !(expected > 1e-280)) continue;
    double& scale = track.sensors[i].gate.scale;
    const double standardized = innovation / (scale * std::sqrt(expected));
    adopted_.add(standardized);
    if (std::isfinite(standardized)) scale = adapted(scale, standardized);
  }
  // When a quaternion is given as its negative, so is all noise on it from now on.
  for (const auto& parts : plant_.system().model().shape().quaternions) {
    if (baseline::hemisphere(parts, x, point_.data()) > 0) continue;
    for (int i = 0; i < layout_.k && plant_.system().model().shape().noise_map_columns == 0; ++i) {
      if (std::count(parts.begin(), parts.end(), layout_.remembered[i]) > 0)
        belief.mean()[layout_.first_command + i] *= -1;
    }
  }
  std::copy_n(x, n, belief.mean());
  for (int j = 0; j < belief.columns(); ++j) std::fill_n(belief.column(j), n, 0.0);
  if (covariance && !belief.add_covariance(covariance, n)) return false;
  belief.compress();
  for (Track::Sensor& sensor : track.sensors) {
    sensor = {{kNaN, kNaN, kNaN}, sensor.gate, true};
    if (states_are_sensors) sensor.reading.scale = sensor.gate.scale;
    sensor.gate.fault = FaultKind::kNone;
    sensor.gate.bias = 0;
  }
  return true;
}

}  // namespace d3roc::detail
