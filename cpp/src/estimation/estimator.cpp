#include "estimation/estimator.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "estimation/conditions.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

using Known = EstimatorState::Known;

void require_covariance(const double* covariance, Gaussian& scratch) {
  const int n = scratch.size();
  require_finite(covariance, std::size_t{1} * n * n, "covariance");
  scratch.clear_columns();
  require(scratch.add_covariance(covariance, n),
          "covariance must be symmetric and positive semi-definite");
}

void require_sizes_or_nan(const double* values, int count, const char* message) {
  for (int i = 0; values && i < count; ++i)
    require(std::isnan(values[i]) || (values[i] >= 0 && std::isfinite(values[i])), message);
}

void copy_or_clear(const double* values, std::vector<double>& target) {
  for (std::size_t i = 0; i < target.size(); ++i) target[i] = values ? values[i] : 0;
}

}  // namespace

StateEstimator::StateEstimator(const Loop& loop, bool adapts)
    : loop_(loop),
      layout_(loop),
      adapts_(adapts),
      nominal_(nominal_conditions(loop)),
      known_state_(loop, layout_, adapts),
      filter_(layout_.sensors > 0 ? std::make_unique<Filter>(loop) : nullptr),
      anti_windup_(filter_ || layout_.k > 0 ? std::make_unique<AntiWindup>(loop) : nullptr),
      last_{Known::kNothing,
            {make_belief(loop), nominal_, {layout_.sensors, layout_.m}},
            std::vector<double>(layout_.m),
            filter_ ? filter_->make_state() : FilterState()},
      now_(last_.estimate),
      filtered_(last_.filter),
      given_(layout_.states, layout_.states),
      interval_(loop, layout_),
      acting_(layout_.m),
      passed_(layout_.m) {
  last_.start = now_.belief.x;
  last_.start_covariance = now_.belief.covariance;
  if (anti_windup_) last_.anti_windup = guarded_ = anti_windup_->make_state();
  if (anti_windup_ && !filter_) {
    known_ = anti_windup_->make_gaussian();
    known_->compress();
  }
  reset(false);
}

void StateEstimator::check(const Observation& observation) {
  if (observation.measurement) {
    require(loop_.system.sensors().size() > 0, "a measurement needs a problem with sensors");
    require(!observation.x && !observation.covariance,
            "give a measurement, or x with its covariance, but not both");
    require_readings(observation.measurement, layout_.sensors, "measurement");
    require_sizes_or_nan(observation.sigmas, layout_.sensors,
                         "sigma must be finite and not negative");
    require_sizes_or_nan(observation.latencies, layout_.sensors,
                         "latency must be finite and not negative");
    for (int i = 0; observation.latencies && i < layout_.sensors; ++i) {
      require(!(observation.latencies[i] > 0) || std::isnan(observation.measurement[i]) ||
                  loop_.system.longest_latency()[i] > 0,
              "a late reading needs room for its history: see System::with_latency");
    }
  } else {
    require(!observation.sigmas && !observation.latencies,
            "sigma and latency are those of a measurement");
    require(observation.x != nullptr, "x must not be null");
    require_finite(observation.x, layout_.states, "x");
  }
  if (observation.covariance) require_covariance(observation.covariance, given_);
  if (observation.applied) require_finite(observation.applied, layout_.m, "applied");
  require(observation.elapsed > 0 && std::isfinite(observation.elapsed),
          "elapsed must be a positive time");
}

const Estimate& StateEstimator::update(const Observation& observation, const double* hint) {
  check(observation);
  if (hint) require_finite(hint, layout_.states, "reference");
  Conditions& conditions = now_.conditions;
  conditions = last_.known == Known::kAll ? last_.estimate.conditions : nominal_;
  if (!copy_finite(observation.parameters, conditions.parameters, "parameters"))
    conditions.parameters = nominal_.parameters;
  follow_commands(observation);
  now_.faults.clear();
  now_.innovations = {};
  if (guarded_ && last_.anti_windup) guarded_->assign(*last_.anti_windup);
  if (filter_) {
    filter(observation, hint);
  } else {
    follow_known_state(observation);
  }
  return now_;
}

void StateEstimator::follow_commands(const Observation& observation) {
  const double* applied = observation.applied;
  std::vector<double>& commands = now_.conditions.commands;
  if (last_.known == Known::kNothing) {
    assume_commands(loop_, applied, passed_);
    loop_.system.limit_command(nullptr, 1, passed_.data());
    assume_commands(loop_, passed_.data(), commands);
    return assume_commands(loop_, passed_.data(), acting_);
  }
  const std::vector<double>& sent = last_.estimate.conditions.commands;
  std::copy_n(applied ? applied : last_.command.data(), layout_.m, passed_.data());
  loop_.system.limit_command(sent.empty() ? nullptr : &sent[sent.size() - layout_.m],
                             observation.elapsed, passed_.data());
  interval_.begin(observation.elapsed, sent, passed_.data());
  interval_.write_sent(commands);
  std::copy_n(interval_.acting(interval_.pieces() - 1), layout_.m, acting_.data());
}

Excitation StateEstimator::excitation_of(const Observation& observation) const {
  Excitation given{acting_.data(), now_.conditions.parameters.data()};
  given.sigmas = observation.sigmas;
  given.latencies = observation.latencies;
  return given;
}

void StateEstimator::follow_known_state(const Observation& observation) {
  Belief& belief = now_.belief;
  std::copy_n(observation.x, layout_.states, belief.x.data());
  copy_or_clear(observation.covariance, belief.covariance);
  if (last_.known == Known::kAll) {
    known_state_.update(last_.estimate.belief, last_.estimate.conditions.parameters.data(),
                        interval_, belief, now_.conditions);
    now_.innovations = known_state_.innovations();
  } else {
    settle_actuators(layout_, acting_.data(), belief);
  }
  belief.disturbance = now_.conditions.disturbance;
  if (!known_) return;
  Gaussian& known = *known_;
  read_mean(layout_, belief, known.mean());
  Symptoms symptoms{known_state_.slow_noise().data()};
  symptoms.is_biased = known_state_.saw_outlier();
  symptoms.is_in_trouble = count_outlier(symptoms.is_biased);
  guard(observation, symptoms, known);
  for (int i = 0; i < layout_.k; ++i)
    belief.disturbance[layout_.remembered[i]] = known.mean()[layout_.first_command + i];
  now_.conditions.disturbance = belief.disturbance;
}

// Returns whether the predictions keep missing.
bool StateEstimator::count_outlier(bool is_outlier) {
  constexpr int kTooMany = 3;
  const bool counts = is_outlier && last_.known == Known::kAll;
  outliers_in_a_row_ = counts ? std::min(last_.outliers_in_a_row + 1, kTooMany) : 0;
  return outliers_in_a_row_ == kTooMany;
}

void StateEstimator::guard(const Observation& observation, const Symptoms& symptoms,
                           Gaussian& belief) {
  if (!guarded_) return;
  if (last_.known != Known::kAll || last_.has_start)
    return anti_windup_->restart(belief, *guarded_);
  anti_windup_->update(
      {interval_, last_.estimate.conditions.parameters.data(), excitation_of(observation),
       observation.measurement, filtered_.tracks.data(), observation.x, observation.covariance},
      symptoms, belief, *guarded_);
  if (symptoms.is_in_trouble) now_.faults.set_model(FaultKind::kModelMismatch);
  for (int j = 0; j < layout_.m; ++j) {
    if (guarded_->effects[j] >= Effect::kNone) now_.faults.set_control(j, FaultKind::kNoEffect);
  }
}

void StateEstimator::filter(const Observation& observation, const double* hint) {
  const Excitation given = excitation_of(observation);
  if (last_.has_start) {
    filter_->start_at(given, last_.start.data(), last_.start_covariance.data(), filtered_);
  } else if (last_.known == Known::kAll) {
    filtered_.assign(last_.filter);
    filter_->predict(interval_, last_.estimate.conditions.parameters.data(),
                     guarded_ && !guarded_->is_frozen(), filtered_);
  } else if (observation.x) {
    filter_->start_at(given, observation.x, nullptr, filtered_);
  } else {
    filter_->start_near(given, hint, filtered_);
  }
  if (observation.x) {
    // One outlier alone is a jump, whatever came before it.
    const bool is_loaded = last_.known == Known::kAll && last_.outliers_in_a_row > 1 && guarded_ &&
                           guarded_->is_load();
    filter_->adopt(observation.x, observation.covariance, is_loaded, filtered_);
    now_.innovations = filter_->adopted_innovations();
  } else {
    filter_->correct(given, observation.measurement, filtered_);
  }
  filter_->write_faults(filtered_, now_.faults);
  guard(observation, symptoms_of_filter(observation), filtered_.tracks[0].belief);
  filter_->write(filtered_, now_.belief);
  for (const Reading& reading : now_.belief.readings)
    now_.innovations.add(reading.whitened / reading.scale);
  now_.conditions.disturbance = now_.belief.disturbance;
  write_parameters();
}

Symptoms StateEstimator::symptoms_of_filter(const Observation& observation) {
  const Track& track = filtered_.tracks[0];
  Symptoms symptoms{filter_->plant().slow_noise().data()};
  symptoms.is_inflated = track.inflation > 1;
  symptoms.is_in_trouble =
      count_outlier(observation.x && filter_->saw_outlier()) || symptoms.is_inflated;
  for (int i = 0; i < layout_.sensors; ++i) {
    const FaultKind kind = now_.faults.of_sensor(i);
    const bool is_left_out = kind == FaultKind::kStuck || kind == FaultKind::kContradiction;
    symptoms.is_biased = symptoms.is_biased || track.sensors[i].gate.is_biased();
    symptoms.has_outliers = symptoms.has_outliers || kind == FaultKind::kOutlier;
    const Track::Sensor& sensor = track.sensors[i];
    // A leap in the midst of trouble is the end of a burst that was followed.
    const bool has_leapt =
        sensor.has_jumped() && sensor.gate.began_abruptly && symptoms.is_inflated;
    symptoms.was_misled = symptoms.was_misled || has_leapt ||
                          (is_left_out && kind != last_.estimate.faults.of_sensor(i));
  }
  return symptoms;
}

// The estimates go to every stage, and to every function that has a parameter of that name.
void StateEstimator::write_parameters() {
  std::vector<double>& rows = now_.conditions.parameters;
  for (int i = 0; i < layout_.varying; ++i) {
    for (std::size_t place = 0; place < loop_.parameters.names.size(); ++place) {
      if (loop_.parameters.names[place] != loop_.system.varying()[i].name) continue;
      for (std::size_t at = place; at < rows.size(); at += layout_.parameters)
        rows[at] = now_.belief.parameters[i];
    }
  }
}

void StateEstimator::commit(const double* command) {
  last_.known = Known::kAll;
  last_.has_start = false;
  std::swap(last_.estimate, now_);
  std::swap(last_.filter, filtered_);
  std::swap(last_.anti_windup, guarded_);
  last_.outliers_in_a_row = outliers_in_a_row_;
  for (int j = 0; j < layout_.m; ++j) last_.command[j] = command[j];
}

void StateEstimator::reset(bool has_guess, bool keeps_start) {
  if (has_guess) {
    last_.known = std::min(last_.known, filter_ ? Known::kAll : Known::kCommands);
    return;
  }
  last_.known = Known::kNothing;
  last_.has_start = last_.has_start && keeps_start;
  assume_commands(loop_, nullptr, last_.command);
}

void StateEstimator::start_at(const double* x, const double* covariance) {
  require(loop_.system.sensors().size() > 0, "a state to start from needs a problem with sensors");
  require(x != nullptr, "state must not be null");
  if (covariance) require_covariance(covariance, given_);
  copy_finite(x, last_.start, "state");
  copy_or_clear(covariance, last_.start_covariance);
  last_.has_start = true;
}

Excitation StateEstimator::last_excitation() const {
  return {last_.command.data(), last_.estimate.conditions.parameters.data()};
}

void StateEstimator::restore(const Plan& plan) {
  if (!plan.ok) return reset(false);
  take_over(plan.belief, now_.belief);
  std::copy_n(plan.x.data(), layout_.states, now_.belief.x.data());
  now_.conditions = plan.conditions;
  commit(plan.u.data());
  if (last_.anti_windup) last_.anti_windup->age = 0;
  if (filter_) filter_->resume(last_excitation(), last_.estimate.belief, true, last_.filter);
}

bool StateEstimator::has_same_states(const StateEstimator& other) const {
  const auto slots = [](const Layout& layout) {
    std::vector<int> all;
    for (const Drive& drive : layout.drives)
      all.insert(all.end(), {drive.lag_slot, drive.drift_slot});
    all.resize(std::size_t{2} * layout.m, -1);
    return all;
  };
  const auto is_same = [](const Varying& a, const Varying& b) { return a.name == b.name; };
  const auto& [own, others] = std::tie(loop_.system.varying(), other.loop_.system.varying());
  return slots(layout_) == slots(other.layout_) &&
         std::equal(own.begin(), own.end(), others.begin(), others.end(), is_same) &&
         (!filter_ || (other.filter_ && layout_.remembered == other.layout_.remembered));
}

void StateEstimator::take_over_from(const StateEstimator& other) {
  const EstimatorState& known = other.last_;
  last_.known = known.known;
  last_.command = known.command;
  last_.has_start = known.has_start && filter_;
  last_.start = known.start;
  last_.start_covariance = known.start_covariance;
  Conditions& conditions = last_.estimate.conditions;
  take_over(known.estimate.conditions, conditions);
  take_over(known.estimate.belief, last_.estimate.belief);
  if (loop_.parameters.names != other.loop_.parameters.names)
    conditions.parameters = nominal_.parameters;
  if (!adapts_ || filter_) conditions.noise_scale = nominal_.noise_scale;
  for (int j = 0; j < layout_.c; ++j) {
    const auto remembers = [&](const Loop& each) {
      return each.system.noise().channels()[j].memory.kappa != 0;
    };
    if (remembers(loop_) && remembers(other.loop_)) continue;
    conditions.disturbance[j] = last_.estimate.belief.disturbance[j] = 0;
    conditions.uncertainty[j] = nominal_.uncertainty[j];
  }

  const bool is_alike = has_same_states(other);
  const bool has_same_history =
      loop_.system.longest_latency() == other.loop_.system.longest_latency() ||
      layout_.history + other.layout_.history == 0;
  last_.outliers_in_a_row = known.outliers_in_a_row;
  if (last_.anti_windup && known.anti_windup && is_alike &&
      layout_.remembered == other.layout_.remembered && layout_.sensors == other.layout_.sensors) {
    AntiWindupState guard = *known.anti_windup;
    // Another history ends the test, and nothing else would revise its verdicts.
    if (!has_same_history) {
      guard.is_testing = false;
      std::fill(guard.effects.begin(), guard.effects.end(), Effect::kUnknown);
    }
    last_.anti_windup->assign(guard);
    last_.estimate.faults = known.estimate.faults;
  }
  if (!is_alike) settle_actuators(layout_, last_.command.data(), last_.estimate.belief);
  if (!filter_ || last_.known != Known::kAll) return;
  if (!is_alike || layout_.sensors != other.layout_.sensors ||
      last_.filter.tracks.size() != known.filter.tracks.size()) {
    filter_->resume(last_excitation(), known.estimate.belief, is_alike, last_.filter);
  } else if (has_same_history) {
    last_.filter.assign(known.filter);
  } else {
    filter_->carry_on(last_excitation(), known.filter, last_.filter);
  }
}

}  // namespace d3roc::detail
