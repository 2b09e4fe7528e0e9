#include "estimation/kalman.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/model/geometry.hpp"
#include "model/geometry.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

constexpr double kMostInflation = 1e6;
constexpr double kFarFromGuess = 5;  // standard deviations
constexpr int kMostRelinearizations = 20;
// Of the variance that a reading had before the others: with less left, it only repeats them.
constexpr double kRedundant = 1e-18;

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
