#include "estimation/filter.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "estimation/conditions.hpp"
#include "model/geometry.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

// In nats: what the guess at the hint is given for nothing, and how far behind one is dropped.
constexpr double kTrustInHint = 3;
constexpr double kHopeless = 20;
constexpr int kLongest = 1 << 30;
constexpr const char* kNoCovariance = "covariance must be symmetric and positive semi-definite";

double score(const Track& track) {
  return track.log_likelihood + (track.guess == 0 ? kTrustInHint : 0);
}

void note(const Reading& reading, Rhythm& rhythm) {
  if (std::isnan(reading.innovation)) return;
  if (rhythm.has_read) rhythm.gaps[1] = std::exchange(rhythm.gaps[0], rhythm.waited);
  rhythm.has_read = true;
  rhythm.waited = 0;
  if (!reading.is_rejected) rhythm.silence = 0;
}

// One long gap is an outage, and no new rhythm. A sensor that has missed two readings is given up.
int period_of(const Rhythm& rhythm, int nominal, int horizon) {
  const auto& [last, before] = rhythm.gaps;
  if (last == 0)
    return rhythm.waited > std::max(nominal, horizon) ? 0 : std::max(nominal, rhythm.waited + 1);
  const int period = before > 0 ? std::min(last, before) : last;
  return rhythm.waited / 2 > period ? 0 : period;
}

void restart(int alive, int guessing, FilterState& state) {
  state.alive = alive;
  state.guessing = guessing;
  std::fill(state.rhythms.begin(), state.rhythms.end(), Rhythm());
  if (state.trial) state.trial->cancel();
}

}  // namespace

void FilterState::assign(const FilterState& other) {
  alive = other.alive;
  guessing = other.guessing;
  rhythms = other.rhythms;
  std::copy_n(other.tracks.begin(), alive, tracks.begin());
  if (trial && other.trial) trial->assign(*other.trial);
}

Filter::Filter(const Loop& loop)
    : plant_(loop),
      kalman_(plant_),
      hint_(loop.system.states()),
      gap_(plant_.layout().with_history()) {}

FilterState Filter::make_state() const {
  const std::size_t sensors = plant_.sensors().size();
  return {std::vector<Track>(kalman_.guesses(), kalman_.make_track()), 0,
          std::vector<Rhythm>(sensors), 0,
          JumpTrial{kalman_.make_track(), std::vector<int>(sensors), std::vector<double>(sensors),
                    gap_, gap_}};
}

void Filter::start_at(const Excitation& given, const double* x, const double* covariance,
                      FilterState& state) {
  require(kalman_.start_at(given, x, covariance, state.tracks[0]), kNoCovariance);
  restart(1, 0, state);
}

void Filter::start_near(const Excitation& given, const double* hint, FilterState& state) {
  restart(kalman_.guesses(), plant_.loop().horizon, state);
  for (int i = 0; i < state.alive; ++i) kalman_.start_from_guess(given, hint, i, state.tracks[i]);
}

void Filter::resume(const Excitation& given, const Belief& belief, bool has_same_states,
                    FilterState& state) {
  start_at(given, belief.x.data(), belief.covariance.data(), state);
  Track& track = state.tracks[0];
  if (has_same_states) {
    const int size = plant_.layout().estimated();
    read_mean(plant_.layout(), belief, track.belief.mean());
    track.belief.clear_columns();
    for (int j = 0; j < size; ++j)
      std::copy_n(&belief.root[j * size], size, track.belief.add_column());
    plant_.start_history(given, track.belief);
  }
  track.belief.compress();
  for (std::size_t i = 0;
       i < state.rhythms.size() && belief.readings.size() == state.rhythms.size(); ++i) {
    const Reading& reading = belief.readings[i];
    track.sensors[i].gate.scale = reading.scale;
    state.rhythms[i] = {reading.silence, reading.silence, {reading.period, reading.period}, true};
  }
}

void Filter::carry_on(const Excitation& given, const FilterState& other, FilterState& state) {
  restart(other.alive, other.guessing, state);
  state.rhythms = other.rhythms;
  for (int i = 0; i < other.alive; ++i) {
    Track& track = state.tracks[i];
    Gaussian belief = std::move(track.belief);
    belief.assign_states(other.tracks[i].belief, plant_.layout().estimated());
    plant_.start_history(given, belief);
    belief.compress();
    track = other.tracks[i];
    track.belief = std::move(belief);
    for (std::size_t j = 0; j < track.sensors.size(); ++j)
      track.known_past[j] = track.known_past[j] < 0 && other.guessing > 0 ? -1 : 0;
  }
}

void Filter::predict(Interval& interval, const double* parameters, bool learns,
                     FilterState& state) {
  const auto move = [&](Track& track, JumpTrial* trial) {
    for (int piece = 0; piece < interval.pieces(); ++piece) {
      if (piece > 0) track.belief.compress();
      plant_.predict({interval.acting(piece), parameters, interval.share(piece), track.inflation,
                      learns ? track.inflation : 1},
                     track.belief);
      if (trial) trial->follow(plant_);
    }
    track.pass(interval.length());
  };
  std::copy_n(state.tracks[0].belief.mean(), hint_.size(), hint_.data());
  if (state.trial && state.trial->is_running) move(state.trial->alternative, &*state.trial);
  for (int i = state.alive - 1; i >= 0; --i) {
    move(state.tracks[i], nullptr);
    if (!state.tracks[i].belief.is_finite())
      std::swap(state.tracks[i], state.tracks[--state.alive]);
  }
  state.guessing = std::max(state.guessing - 1, 0);
  for (Rhythm& rhythm : state.rhythms) {
    rhythm.waited = std::min(rhythm.waited + 1, kLongest);
    rhythm.silence = std::min(rhythm.silence + 1, kLongest);
  }
  // The model has overflowed at the estimate, and only the sensors can lead out of that.
  if (state.alive == 0) start_near({interval.acting(0), parameters}, hint_.data(), state);
}

void Filter::correct(const Excitation& given, const double* measurement, FilterState& state) {
  if (state.alive == 1 && state.trial) {
    state.trial->correct(kalman_, given, measurement, state.tracks[0]);
  } else {
    for (int i = 0; i < state.alive; ++i) kalman_.correct(given, measurement, state.tracks[i]);
    prune(state);
  }
  if (state.guessing > 0 && state.alive == 1 && kalman_.has_left_guess(state.tracks[0]))
    state.guessing = 0;
  for (int i = 0; i < state.alive && state.guessing == 0; ++i)
    kalman_.start_histories(state.tracks[i]);
  for (std::size_t i = 0; i < state.rhythms.size(); ++i)
    note(state.tracks[0].sensors[i].reading, state.rhythms[i]);
}

void Filter::adopt(const double* x, const double* covariance, bool is_loaded, FilterState& state) {
  require(kalman_.adopt(x, covariance, is_loaded, state.tracks[0]), kNoCovariance);
  restart(1, 0, state);
}

void Filter::prune(FilterState& state) {
  std::vector<Track>& tracks = state.tracks;
  for (int i = 1; i < state.alive; ++i) {
    if (score(tracks[i]) > score(tracks[0]) || !tracks[0].belief.is_finite())
      std::swap(tracks[i], tracks[0]);
  }
  for (int i = state.alive - 1; i > 0; --i) {
    if (!(score(tracks[i]) > score(tracks[0]) - kHopeless) || agree(tracks[0], tracks[i]))
      std::swap(tracks[i], tracks[--state.alive]);
  }
}

bool Filter::agree(const Track& a, const Track& b) {
  difference(plant_.system().model().shape(), b.belief.mean(), a.belief.mean(), gap_.data());
  for (int i = 0; i < plant_.layout().states; ++i) {
    const double rounding = 1e-11 * (a.unknown[i] + std::abs(a.belief.mean()[i]));
    // While a speed is unknown, a heading seems so too. Its guesses must not merge for that.
    const double deviation = std::min(std::sqrt(a.belief.variance(i)), a.unknown[i]);
    if (std::abs(gap_[i]) > deviation + rounding) return false;
  }
  return true;
}

void Filter::write(const FilterState& state, Belief& belief) {
  const Track& best = state.tracks[0];
  const int n = plant_.layout().states;
  write_belief(plant_.layout(), best.belief, belief);
  belief.is_guess = state.guessing > 0 || kalman_.awaits_late_reading(best);
  // While other guesses are alive, the covariance says how far off they lie.
  double total = 1;
  for (int i = 1; i < state.alive; ++i)
    total += std::exp(state.tracks[i].log_likelihood - best.log_likelihood);
  for (int i = 1; i < state.alive; ++i) {
    const double weight = std::exp(state.tracks[i].log_likelihood - best.log_likelihood) / total;
    difference(plant_.system().model().shape(), state.tracks[i].belief.mean(), belief.x.data(),
               gap_.data());
    for (int at = 0; at < n * n; ++at)
      belief.covariance[at] += weight * gap_[at / n] * gap_[at % n];
  }
  for (std::size_t i = 0; i < belief.readings.size(); ++i) {
    Reading& reading = belief.readings[i] = best.sensors[i].reading;
    reading.silence = state.rhythms[i].silence;
    reading.period = period_of(state.rhythms[i], plant_.sensors().every[i], plant_.loop().horizon);
  }
}

void Filter::write_faults(const FilterState& state, Faults& faults) const {
  constexpr int kMissed = 3;
  for (int i = 0; i < plant_.sensors().size(); ++i) {
    const auto& [waited, silence, gaps, has_read] = state.rhythms[i];
    // One long gap is an outage, and no new rhythm. A rhythm that is not known yet may be slow.
    const int period = std::max(gaps[1] > 0 ? std::min(gaps[0], gaps[1]) : plant_.loop().horizon,
                                plant_.sensors().every[i]);
    // After a start, a late sensor's first readings are too old to count.
    const bool is_silent = (waited - plant_.history().depth(i)) / (kMissed + 1) >= period;
    faults.set_sensor(i, is_silent ? FaultKind::kSilent : state.tracks[0].sensors[i].gate.fault);
  }
}

Belief make_belief(const Loop& loop) {
  const Layout layout(loop);
  const auto n = static_cast<std::size_t>(layout.states);
  const std::size_t size = layout.sensors > 0 ? layout.estimated() : 0;
  Belief belief{std::vector<double>(n),
                std::vector<double>(n * n),
                std::vector<double>(layout.first_command - n),
                std::vector<double>(layout.c),
                std::vector<double>(size * size),
                std::vector<Reading>(layout.sensors)};
  for (int i = 0; i < loop.system.sensors().size(); ++i)
    belief.readings[i].period = loop.system.sensors().every[i];
  for (const Varying& each : loop.system.varying()) {
    belief.parameters.push_back(loop.parameters.values[place_of(loop, each)]);
    belief.parameter_errors.push_back(each.error);
  }
  std::vector<double> command(layout.m);
  assume_commands(loop, nullptr, command);
  settle_actuators(layout, command.data(), belief);
  return belief;
}

void write_belief(const Layout& layout, const Gaussian& gaussian, Belief& belief) {
  const double* s = gaussian.mean();
  // The root is lower triangular, so its first rows and columns are that of s alone.
  const int size = layout.estimated();
  std::copy_n(s, layout.states, belief.x.data());
  std::copy(s + layout.states, s + layout.first_command, belief.hidden.data());
  for (int i = 0; i < layout.k; ++i)
    belief.disturbance[layout.remembered[i]] = s[layout.first_command + i];
  for (int i = 0; i < layout.varying; ++i) {
    belief.parameters[i] = s[layout.first_varying() + i];
    belief.parameter_errors[i] = std::sqrt(gaussian.variance(layout.first_varying() + i));
  }
  gaussian.write_covariance(layout.states, belief.covariance.data());
  for (int j = 0; j < size; ++j) std::copy_n(gaussian.column(j), size, &belief.root[j * size]);
}

void read_mean(const Layout& layout, const Belief& belief, double* s) {
  std::copy(belief.x.begin(), belief.x.end(), s);
  std::copy(belief.hidden.begin(), belief.hidden.end(), s + layout.states);
  for (int i = 0; i < layout.k; ++i)
    s[layout.first_command + i] = belief.disturbance[layout.remembered[i]];
  std::copy_n(belief.parameters.data(), layout.varying, s + layout.first_varying());
}

}  // namespace d3roc::detail
