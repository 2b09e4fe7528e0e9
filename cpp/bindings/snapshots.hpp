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
void each_part(const std::string& at, detail::Track& track, Visit visit) {
  detail::Gaussian& belief = track.belief;
  std::vector<double> mean(belief.mean(), belief.mean() + belief.size());
  std::vector<double> root;
  for (int j = 0; j < belief.size(); ++j)
    root.insert(root.end(), belief.column(j), belief.column(j) + belief.size());
  visit(at + "mean", mean);
  visit(at + "root", root);
  if (root.size() != mean.size() * belief.size()) throw std::invalid_argument("a damaged pickle");
  std::copy_n(mean.begin(), belief.size(), belief.mean());
  belief.clear_columns();
  for (int j = 0; j < belief.size(); ++j)
    std::copy_n(&root[j * mean.size()], mean.size(), belief.add_column());
  visit(at + "log_likelihood", track.log_likelihood);
  visit(at + "guess", track.guess);
  for (std::size_t i = 0; i < track.sensors.size(); ++i) {
    const std::string own = at + std::to_string(i) + ".";
    detail::Gate& gate = track.sensors[i].gate;
    visit(own + "is_anchored", track.sensors[i].is_anchored);
    visit(own + "scale", gate.scale);
    visit(own + "last_wild", gate.last_wild);
    visit(own + "wild", gate.wild);
    visit(own + "alike", gate.alike);
  }
}

// Pickles hold these, so a new part goes under a new name.
template <class Visit>
void each_part(detail::Snapshot& snapshot, Visit visit) {
  detail::EstimatorState& state = snapshot.estimator;
  auto& [belief, conditions] = state.estimate;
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
  belief.disturbance = conditions.disturbance;

  detail::FilterState& filter = state.filter;
  if (filter.tracks.empty()) return;
  visit("covariance", belief.covariance);
  visit("root", belief.root);
  visit("varying", belief.parameters);
  visit("has_start", state.has_start);
  visit("start", state.start);
  visit("start_covariance", state.start_covariance);
  visit("guessing", filter.guessing);
  visit("alive", filter.alive);
  for (int i = 0; i < filter.alive; ++i)
    each_part("track" + std::to_string(i) + ".", filter.tracks.at(i), visit);
  for (std::size_t i = 0; i < filter.rhythms.size(); ++i) {
    const std::string own = "sensor" + std::to_string(i) + ".";
    detail::Rhythm& rhythm = filter.rhythms[i];
    each_part(own, belief.readings[i], visit);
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
