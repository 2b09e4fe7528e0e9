// The state of a controller or an estimator as a dict of plain values, for copies and pickles.
#pragma once

#include "bindings.hpp"
#include "control/snapshot.hpp"

namespace d3roc::bindings {

struct WritePart {
  template <class T>
  void operator()(const std::string& key, const T& part) const {
    if constexpr (std::is_enum_v<T>) {
      parts[key.c_str()] = static_cast<int>(part);
    } else {
      parts[key.c_str()] = part;
    }
  }
  const py::dict& parts;
};

struct ReadPart {
  template <class T>
  void operator()(const std::string& key, T& part) const {
    using Plain = std::conditional_t<std::is_enum_v<T>, int, T>;
    if (parts.contains(key)) part = static_cast<T>(parts[key.c_str()].template cast<Plain>());
  }
  const py::dict& parts;
};

template <class Visit>
void each_part(const std::string& at, Reading& reading, Visit visit) {
  visit(at + "innovation", reading.innovation);
  visit(at + "whitened", reading.whitened);
  visit(at + "deviation", reading.deviation);
  visit(at + "is_rejected", reading.is_rejected);
  visit(at + "silence", reading.silence);
  visit(at + "period", reading.period);
  visit(at + "scale", reading.scale);
}

template <class Visit>
void each_part(const std::string& at, detail::Gaussian& belief, Visit visit) {
  const int size = belief.rows();
  std::vector<double> mean(belief.mean(), belief.mean() + size);
  std::vector<double> root;
  for (int j = 0; j < size; ++j) root.insert(root.end(), belief.column(j), belief.column(j) + size);
  visit(at + "mean", mean);
  visit(at + "root", root);
  if (static_cast<int>(mean.size()) != size || root.size() != mean.size() * size)
    throw std::invalid_argument("a damaged pickle");
  std::copy_n(mean.begin(), size, belief.mean());
  belief.clear_columns();
  for (int j = 0; j < size; ++j) std::copy_n(&root[j * mean.size()], size, belief.add_column());
}

template <class Visit>
void each_part(const std::string& at, detail::Gate& gate, Visit visit) {
  visit(at + "fault", gate.fault);
  visit(at + "scale", gate.scale);
  visit(at + "bias", gate.bias);
  visit(at + "spread", gate.spread);
  visit(at + "last_inlier", gate.last_inlier);
  visit(at + "inliers", gate.inliers);
  visit(at + "last_jump", gate.last_jump);
  visit(at + "last_reading", gate.last_reading);
  visit(at + "missed", gate.missed);
  visit(at + "repeats", gate.repeats);
  visit(at + "repeated_bias", gate.repeated_bias);
  visit(at + "began_abruptly", gate.began_abruptly);
  visit(at + "smoothness", gate.smoothness);
  visit(at + "is_noiseless", gate.is_noiseless);
  visit(at + "can_rest", gate.can_rest);
  visit(at + "outliers", gate.outliers);
  visit(at + "witnesses", gate.witnesses);
  visit(at + "first_error", gate.first_error);
  visit(at + "first_deviation", gate.first_deviation);
  visit(at + "level", gate.level);
  visit(at + "last_error", gate.last_error);
  visit(at + "last_change", gate.last_change);
  visit(at + "began_gradually", gate.began_gradually);
  visit(at + "agreements", gate.agreements);
  visit(at + "conflicting", gate.conflicting);
  visit(at + "is_retried", gate.is_retried);
}

template <class Visit>
void each_part(const std::string& at, detail::Track& track, Visit visit) {
  each_part(at, track.belief, visit);
  visit(at + "log_likelihood", track.log_likelihood);
  visit(at + "guess", track.guess);
  visit(at + "unknown", track.unknown);
  visit(at + "known_past", track.known_past);
  if (track.known_past.size() != track.sensors.size())
    throw std::invalid_argument("a damaged pickle");
  visit(at + "starting", track.starting);
  visit(at + "inflation", track.inflation);
  visit(at + "steps_at_rest", track.steps_at_rest);
  for (std::size_t i = 0; i < track.sensors.size(); ++i) {
    const std::string own = at + std::to_string(i) + ".";
    visit(own + "is_anchored", track.sensors[i].is_anchored);
    each_part(own, track.sensors[i].gate, visit);
  }
}

template <class Visit>
void each_part(const std::string& at, detail::JumpTrial& trial, Visit visit) {
  visit(at + "is_running", trial.is_running);
  visit(at + "age", trial.age);
  if (!trial.is_running) return;
  visit(at + "is_retrial", trial.is_retrial);
  visit(at + "is_gradual", trial.is_gradual);
  visit(at + "readings", trial.readings);
  visit(at + "signature", trial.signature);
  visit(at + "evidence", trial.evidence);
  each_part(at, trial.alternative, visit);
}

template <class Visit>
void each_part(const std::string& at, detail::AntiWindupState& state, Visit visit) {
  for (std::size_t j = 0; j < state.effects.size(); ++j)
    visit(at + "effect" + std::to_string(j), state.effects[j]);
  visit(at + "last", state.last);
  visit(at + "trusted", state.trusted);
  visit(at + "trusted_errors", state.trusted_errors);
  visit(at + "age", state.age);
  visit(at + "calm", state.calm);
  visit(at + "reach", state.reach);
  visit(at + "steps_at_reach", state.steps_at_reach);
  visit(at + "is_testing", state.is_testing);
  if (!state.is_testing) return;
  each_part(at + "test.", state.test.belief, visit);
  visit(at + "test.first_commands", state.test.first_commands);
  visit(at + "test.age", state.test.age);
  visit(at + "test.outliers", state.test.outliers);
  visit(at + "test.scales", state.test.scales);
}

template <class Visit>
void each_part(const std::string& at, detail::PendingPrediction& own, Visit visit) {
  const std::size_t states = own.x.size();
  visit(at + "age", own.age);
  visit(at + "stage", own.said.stage);
  visit(at + "deviation", own.said.deviation);
  visit(at + "tolerance", own.said.tolerance);
  visit(at + "widest_margin", own.said.widest_margin);
  visit(at + "meets_margin", own.said.meets_margin);
  visit(at + "meets_last_margin", own.said.meets_last_margin);
  visit(at + "margin", own.margin);
  visit(at + "rate", own.rate);
  visit(at + "curvature", own.curvature);
  visit(at + "slope", own.slope);
  visit(at + "x", own.x);
  if (own.slope.size() != states || own.x.size() != states)
    throw std::invalid_argument("a damaged pickle");
}

template <class Visit>
void each_part(const std::string& at, detail::ChanceMemory& memory, Visit visit) {
  visit(at + "other_breaches", memory.other_breaches);
  visit(at + "has_stepped", memory.has_stepped);
  visit(at + "recent_size", memory.recent_size);
  visit(at + "narrow", memory.narrow);
  for (std::size_t i = 0; i < memory.faults.size() && memory.has_stepped; ++i)
    visit(at + "fault" + std::to_string(i), memory.faults[i]);
  for (detail::WatchedConstraint& each : memory.watched) {
    const std::string own = at + std::to_string(each.index) + ".";
    visit(own + "margin", each.margin.value);
    visit(own + "most_misses", each.margin.most_misses);
    visit(own + "shortfall_share", each.margin.shortfall_share);
    visit(own + "borrowed", each.margin.borrowed);
    visit(own + "calm_steps", each.margin.calm_steps);
    visit(own + "stage", each.stage);
    visit(own + "smoothed_correction", each.corrections.smoothed);
    visit(own + "slow_square", each.corrections.slow_square);
    visit(own + "square", each.corrections.square);
    visit(own + "weight", each.corrections.weight);
    visit(own + "evidence", each.evidence);
    visit(own + "pending", each.pending.count);
    if (each.stage < 0 || each.pending.count < 0 || each.pending.count > each.pending.capacity())
      throw std::invalid_argument("a damaged pickle");
    for (int i = 0; i < each.pending.count; ++i)
      each_part(own + std::to_string(i) + ".", each.pending.at(i), visit);
  }
}

// Pickles hold these, so a new part goes under a new name.
template <class Visit>
void each_part(detail::Snapshot& snapshot, Visit visit) {
  detail::EstimatorState& state = snapshot.estimator;
  auto& [belief, conditions, faults, innovations] = state.estimate;
  detail::Stagnation& stagnation = snapshot.planner.stagnation;
  visit("known", state.known);
  visit("command", state.command);
  visit("x", belief.x);
  visit("hidden", belief.hidden);
  visit("disturbance", conditions.disturbance);
  visit("noise_scale", conditions.noise_scale);
  visit("commands", conditions.commands);
  visit("parameters", conditions.parameters);
  visit("uncertainty", conditions.uncertainty);
  visit("innovation", conditions.innovation);
  visit("obstruction", stagnation.obstruction);
  visit("obstructed_cost", stagnation.cost);
  visit("obstructed_steps", stagnation.steps);
  visit("is_searching", snapshot.planner.is_searching);
  visit("known_load", snapshot.planner.known.load);
  visit("known_spread", snapshot.planner.known.spread);
  visit("age_of_spread", snapshot.planner.known.age);
  visit("route", snapshot.planner.place.route);
  visit("progress", snapshot.planner.place.progress);
  visit("points", snapshot.points);
  each_part("chances.", snapshot.chances, visit);
  belief.disturbance = conditions.disturbance;
  visit("surprises", state.outliers_in_a_row);
  if (state.anti_windup) each_part("anti_windup.", *state.anti_windup, visit);

  detail::FilterState& filter = state.filter;
  if (filter.tracks.empty()) return;
  auto& [at_horizon, is_known] = snapshot.final_belief;
  visit("knows_final_belief", is_known);
  if (is_known && at_horizon) each_part("final_belief.", *at_horizon, visit);
  visit("covariance", belief.covariance);
  visit("root", belief.root);
  visit("varying", belief.parameters);
  visit("has_start", state.has_start);
  visit("start", state.start);
  visit("start_covariance", state.start_covariance);
  visit("guessing", filter.guessing);
  visit("alive", filter.alive);
  if (filter.trial) each_part("trial.", *filter.trial, visit);
  for (int i = 0; i < filter.alive; ++i)
    each_part("track" + std::to_string(i) + ".", filter.tracks.at(i), visit);
  for (std::size_t i = 0; i < filter.rhythms.size(); ++i) {
    const std::string own = "sensor" + std::to_string(i) + ".";
    detail::Rhythm& rhythm = filter.rhythms[i];
    each_part(own, belief.readings[i], visit);
    FaultKind fault = faults.of_sensor(static_cast<int>(i));
    visit(own + "fault", fault);
    faults.set_sensor(static_cast<int>(i), fault);
    visit(own + "waited", rhythm.waited);
    visit(own + "unused", rhythm.silence);
    visit(own + "gap", rhythm.gaps[0]);
    visit(own + "gap_before", rhythm.gaps[1]);
    visit(own + "has_read", rhythm.has_read);
  }
}

template <class Owner>
py::dict snapshot_of(const Owner& self) {
  detail::Snapshot snapshot = detail::Snapshot::of(self);
  py::dict parts;
  each_part(snapshot, WritePart{parts});
  return parts;
}

template <class Owner>
void recall(Owner& self, const py::dict& parts) {
  detail::Snapshot snapshot = detail::Snapshot::of(self);
  each_part(snapshot, ReadPart{parts});
  snapshot.restore(self);
}

}  // namespace d3roc::bindings
