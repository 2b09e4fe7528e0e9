#include "estimation/jump_trial.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/simd/vector_products.hpp"

namespace d3roc::detail {
namespace {

// A trial lasts this many steps, and up to ten times that while a slow sensor has yet to be heard.
constexpr int kSteps = 30;
constexpr int kLeastReadings = 4;
// In squared widths of the gate: two outliers decide, and ordinary noise never adds up.
constexpr double kEnoughEvidence = 1.5;
constexpr double kAllowance = 0.08;
constexpr double kVisible = 2;  // deviations
// A reading that fits neither filter says that the model is wrong, and nothing of the jump.
constexpr double kSmallMisfit = 0.4;

template <class Test>
bool any_sensor(const Track& track, Test test) {
  return std::any_of(track.sensors.begin(), track.sensors.end(), test);
}

bool is_isolated(const Track::Sensor& sensor) { return sensor.gate.is_isolated(); }
bool has_jumped(const Track::Sensor& sensor) { return sensor.has_jumped(); }

}  // namespace

void JumpTrial::assign(const JumpTrial& other) {
  is_running = other.is_running;
  age = other.age;
  if (is_running) *this = other;
}

void JumpTrial::begin(bool retries) {
  is_running = true;
  is_retrial = retries;
  age = 0;
  std::fill(readings.begin(), readings.end(), 0);
  std::fill(evidence.begin(), evidence.end(), 0);
  std::fill(signature.begin(), signature.end(), 0);
}

void JumpTrial::follow(const Plant& plant) {
  plant.propagate(signature.data(), scratch.data());
  signature.swap(scratch);
}

void JumpTrial::correct(Kalman& kalman, const Excitation& given, const double* measurement,
                        Track& lead) {
  age = is_running || any_sensor(lead, is_isolated) ? age + 1 : 0;
  const bool may_jump =
      !is_running && any_sensor(lead, [](const auto& own) { return own.gate.outliers > 0; });
  const bool is_due = !is_running && age > kSteps;
  if (may_jump || is_due) alternative = lead;
  kalman.correct(given, measurement, lead);
  if (may_jump && any_sensor(lead, has_jumped)) {
    begin(false);
    is_gradual = !any_sensor(lead, [](const auto& own) {
      return own.verdict == Verdict::kJump && !own.gate.began_gradually;
    });
  } else if (is_due) {
    begin(true);
    for (Track::Sensor& sensor : alternative.sensors) {
      if (is_isolated(sensor)) sensor.gate.retry();
    }
  } else if (is_running && is_overtaken(lead)) {
    cancel();
  }
  if (!is_running) return;
  for (std::size_t i = 0; i < lead.sensors.size() && !is_retrial; ++i) {
    if (lead.sensors[i].has_jumped()) alternative.sensors[i].gate.isolate();
  }
  kalman.correct(given, measurement, alternative, Role::kAlternative);
  if (!alternative.belief.is_finite()) return cancel();
  const Track& jumped = is_retrial ? alternative : lead;
  const Track& cautious = is_retrial ? lead : alternative;
  if (any_sensor(jumped, has_jumped) && (is_retrial || age < kLeastReadings)) {
    for (std::size_t i = 0; i < signature.size(); ++i)
      signature[i] = jumped.belief.mean()[i] - cautious.belief.mean()[i];
  }
  weigh(kalman.plant(), jumped, cautious);
  decide(lead);
}

// By events: another sensor has jumped since, or the one on trial is back by itself.
bool JumpTrial::is_overtaken(const Track& lead) const {
  for (std::size_t i = 0; i < lead.sensors.size(); ++i) {
    const bool is_part =
        !is_retrial && (age < kLeastReadings || is_isolated(alternative.sensors[i]));
    if (lead.sensors[i].has_jumped() && !is_part) return true;
  }
  return is_retrial && !any_sensor(lead, is_isolated);
}

void JumpTrial::weigh(const Plant& plant, const Track& jumped, const Track& cautious) {
  for (std::size_t i = 0; i < evidence.size(); ++i) {
    if (std::isnan(jumped.sensors[i].reading.innovation)) continue;
    ++readings[i];
    const Gate& gate = cautious.sensors[i].gate;
    const double shown = baseline::row_times(plant.slope(static_cast<int>(i)), signature.data(),
                                             static_cast<int>(signature.size()));
    const bool has_a_say = std::abs(shown) > kVisible * cautious.sensors[i].reading.deviation;
    // A sensor that has jumped speaks against that only by coming back.
    const bool counts = gate.is_isolated()
                            ? gate.agreements > 0 && jumped.sensors[i].reading.is_rejected
                            : has_a_say && gate.misfit < kSmallMisfit;
    const double excess = counts ? jumped.sensors[i].gate.misfit - gate.misfit : 0;
    evidence[i] = std::max(evidence[i] + excess - kAllowance, 0.0);
  }
}

void JumpTrial::decide(Track& lead) {
  const bool is_refuted = *std::max_element(evidence.begin(), evidence.end()) > kEnoughEvidence;
  const auto is_pending = [&](std::size_t i) {
    return lead.sensors[i].gate.inliers > 0 && readings[i] < kLeastReadings;
  };
  bool waits = age < kSteps;
  for (std::size_t i = 0; i < readings.size(); ++i)
    waits = waits || (is_pending(i) && age < 10 * kSteps);
  if (waits && !is_refuted) return;
  cancel();
  const auto accuser = std::max_element(evidence.begin(), evidence.end()) - evidence.begin();
  const bool has_returned = is_refuted && is_isolated(alternative.sensors[accuser]);
  const int drifter =
      is_refuted && !is_retrial && is_gradual && !has_returned ? find_drifter(accuser) : -1;
  if (drifter >= 0) {
    lead.sensors[drifter].gate.isolate();
    for (std::size_t i = 0; i < lead.sensors.size(); ++i) {
      if (is_isolated(alternative.sensors[i]) && lead.sensors[i].gate.inliers < age + kSteps)
        lead.sensors[i].gate.retry();
    }
  } else if (is_refuted != is_retrial) {
    std::swap(lead, alternative);
    // A sensor that came back to its old level has contradicted no other.
    for (Track::Sensor& sensor : lead.sensors) {
      if (is_isolated(sensor) && has_returned) sensor.gate.fault = FaultKind::kJump;
    }
  }
}

// When two sensors part gradually, the estimate goes with the more frequent, and the other is the
// one that jumps. But it is dead reckoning that drifts, and fixes that are rare.
int JumpTrial::find_drifter(std::size_t accuser) const {
  for (std::size_t i = 0; i < evidence.size(); ++i) {
    const bool speaks_against = is_isolated(alternative.sensors[i])
                                    ? readings[i] >= readings[accuser]
                                    : evidence[i] > kEnoughEvidence / 2;
    if (i != accuser && speaks_against) return -1;
  }
  return static_cast<int>(accuser);
}

}  // namespace d3roc::detail
