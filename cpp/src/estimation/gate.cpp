#include "estimation/gate.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "estimation/innovation_size.hpp"

namespace d3roc::detail {
namespace {

// Readings that show a jump, a stuck sensor, or its return.
constexpr int kWitnesses = 3;
// In deviations. A larger jump is less likely to be real, and needs more witnesses.
constexpr double kPlausibleJump = 100;
// Other outliers are followed after this many times the witnesses, or its square if they scatter.
constexpr int kPatience = 10;
constexpr double kRoughRide = 30;  // deviations
// Inliers after which a second jump the same way is no longer the first one's doing.
constexpr int kSettlingInliers = 10;
// In deviations: a reading this near speaks for a sensor that is left out.
constexpr double kAgreement = 3;
// In spreads: a running mean this large makes outliers of readings that are inside the gate. The
// gate widens with the innovations, so a slow drift would never leave it.
constexpr double kMostBias = 4;
// A spread this small shows a sensor with far less noise than its sigma, as in a simulation.
constexpr double kNoiseless = 0.7;
constexpr double kBiasRate = 0.2;
constexpr int kMostCount = 1 << 30;

void count_up(int& count) { count = std::min(count + 1, kMostCount); }

}  // namespace

double adapted(double scale, double standardized) {
  constexpr double kRate = 0.05;
  // Of the fitted deviation. Without a floor, a quiet stretch would make the next bump a
  // catastrophe.
  constexpr double kSmallestScale = 0.5;
  constexpr double kLargestScale = 1e3;
  const double square =
      std::min(standardized * standardized, kLargestInnovation * kLargestInnovation);
  return std::clamp(scale * std::sqrt(1 + kRate * (square - 1)), kSmallestScale, kLargestScale);
}

Verdict Gate::judge(const Innovation& innovation, const GateRules& rules) {
  const auto [reading, error, deviation] = innovation;
  gap = std::exchange(missed, 0) + 1;
  if (std::isinf(rules.width)) return Verdict::kUse;
  const double limit = rules.width * deviation * std::max(scale, 1.0);
  misfit = std::fmin(std::pow(error / (rules.width * deviation * std::max(spread, 1.0)), 2), 1.0);
  const bool is_outlier = is_beyond(limit, innovation, rules.role);
  count_repeats(reading);
  if (outliers == 0 && !is_isolated() && fault != FaultKind::kStuck) note_onset(innovation, limit);
  if (rules.is_exact) return is_outlier ? jump(innovation, rules.width) : use(error / deviation);
  if (std::exchange(is_retried, false)) return jump(innovation, rules.width);
  if (stays_out(innovation, rules) || is_stuck(innovation, rules, is_outlier))
    return Verdict::kReject;
  if (!is_outlier) return use(error / deviation);

  fault = FaultKind::kOutlier;
  // An outlier that only repeats itself is no witness, unless the robot seems to be at rest.
  const bool is_at_rest = can_rest && std::abs(error - first_error) < deviation;
  if (repeats > 0 && outliers > 0 && !is_at_rest && !trusts_repeats(rules)) {
    if (repeats + 1 >= kWitnesses) fault = FaultKind::kStuck;
    return Verdict::kReject;
  }
  return confirms_jump(innovation, limit) && rules.role != Role::kAlternative
             ? jump(innovation, rules.width)
             : Verdict::kReject;
}

bool Gate::is_beyond(double limit, const Innovation& innovation, Role role) const {
  const double error = innovation.error;
  const bool has_drifted = role != Role::kOffline &&
                           std::abs(bias) > kMostBias * std::max(spread, 1.0) && error * bias > 0 &&
                           std::abs(error) > kAgreement * innovation.deviation;
  // The prediction blurs while readings are rejected, and a jump must not pass for noise then.
  const bool continues = outliers > 0 && std::abs(error - last_error) < 0.4 * std::abs(last_error);
  return std::abs(error) > limit || has_drifted || continues;
}

void Gate::count_repeats(double reading) {
  if (std::exchange(last_reading, reading) == reading) return count_up(repeats);
  can_rest = can_rest || (repeats > 0 && outliers == 0 && fault != FaultKind::kStuck);
  is_noiseless = spread < kNoiseless;
  repeats = 0;
  repeated_bias = 0;
}

// In case this reading turns out to be the first of a run of outliers.
void Gate::note_onset(const Innovation& innovation, double limit) {
  first_error = innovation.error;
  first_deviation = innovation.deviation * std::max(spread, 1.0);
  smoothness = 0;
  began_gradually = last_inlier * innovation.deviation / first_error > 0.4;
  if (repeats == 0) began_abruptly = std::abs(first_error) > 2 * limit;
}

void Gate::skip() {
  count_up(missed);
  misfit = 0;
  bias *= 0.98;  // a sensor that has fallen silent must not stay under suspicion
}

bool Gate::is_biased() const {
  constexpr double kClearBias = 1.5;  // noise alone leaves a third
  return std::abs(bias) > kClearBias * std::max(spread, 1.0) && fault != FaultKind::kStuck;
}

bool Gate::conflicts(double whitened, double width) {
  const bool is_outlier =
      std::abs(whitened) > width * std::max(spread, 1.0) * (fault == FaultKind::kJump ? 1 : 2);
  conflicting = is_outlier ? conflicting + 1 : 0;
  if (!is_outlier) return false;
  const bool is_sure = fault == FaultKind::kJump || conflicting >= kWitnesses;
  fault = FaultKind::kOutlier;
  if (is_sure) isolate();
  return true;
}

void Gate::isolate() {
  fault = FaultKind::kContradiction;
  outliers = agreements = conflicting = 0;
  bias = 0;
}

// A noisy sensor that freezes has failed, whatever the robot does. An encoder may be right.
bool Gate::trusts_repeats(const GateRules& rules) const {
  const int fault_signs = (began_abruptly ? 1 : 0) + (can_rest || is_noiseless ? 0 : 1);
  return static_cast<int>(rules.stillness) > fault_signs;
}

// A sensor that is left out comes back when it agrees again, and a stuck one also when it moves.
bool Gate::stays_out(const Innovation& innovation, const GateRules& rules) {
  if (!is_isolated() && fault != FaultKind::kStuck) return false;
  const double near = kAgreement * (is_isolated() ? innovation.deviation : first_deviation);
  agreements = std::abs(innovation.error) <= near ? agreements + 1 : 0;
  const bool has_moved = repeats == 0 || trusts_repeats(rules);
  if (is_isolated() ? agreements < kWitnesses || rules.role == Role::kAlternative
                    : agreements < kWitnesses && !has_moved)
    return true;
  fault = FaultKind::kNone;
  outliers = agreements = 0;
  repeated_bias = 0;
  first_error = innovation.error;
  return false;
}

// A frozen value drags the estimate along, and so may never become an outlier.
bool Gate::is_stuck(const Innovation& innovation, const GateRules& rules, bool is_outlier) {
  constexpr double kRate = 0.1;
  constexpr double kMostDrag = 2;
  if (repeats == 0 || is_outlier || trusts_repeats(rules)) return false;
  repeated_bias += kRate * (innovation.error / first_deviation - repeated_bias);
  if (std::abs(repeated_bias) < kMostDrag / (can_rest ? 1 : 2) || repeats < kWitnesses)
    return false;
  fault = FaultKind::kStuck;
  first_deviation /= kAgreement;  // it is still inside the gate, so it has to come much nearer
  bias = 0;
  return true;
}

Verdict Gate::use(double standardized) {
  fault = FaultKind::kNone;
  outliers = 0;
  count_up(inliers);
  if (!std::isfinite(standardized)) return Verdict::kUse;
  spread = adapted(spread, (standardized - std::exchange(last_inlier, standardized)) /
                               (std::sqrt(2.0) * spread));
  bias += kBiasRate * (standardized - bias);
  return Verdict::kUse;
}

// Real outliers lie on a level, after a jump, or on a ramp from zero, when the prediction is wrong.
bool Gate::confirms_jump(const Innovation& innovation, double limit) {
  const double error = innovation.error;
  const double change = outliers > 0 ? error - last_error : error;
  const bool is_level = outliers > 0 && std::abs(error - level) <= limit;
  if (!is_level) level = error;
  const bool is_ramp = change * error > 0 && change * first_error > 0 &&
                       std::abs(first_error) <= limit + 3 * std::abs(change) &&
                       std::abs(change - last_change) <= limit + 0.7 * std::abs(last_change);
  witnesses = outliers > 0 && (is_level || is_ramp) ? witnesses + 1 : 1;
  // A slow sensor must not keep a diverged filter waiting for much longer than a fast one.
  const int steps = std::min(gap, kPatience / 2);
  smoothness =
      std::max(smoothness + (std::abs(change) < 0.5 * std::abs(error) ? steps : -steps), 0);
  count_up(outliers);
  last_error = error;
  last_change = change;

  const double size =
      std::abs(is_ramp ? first_error : error) / (innovation.deviation * std::max(spread, 1.0));
  const double wanted = kWitnesses * std::max(std::sqrt(size / kPlausibleJump), 1.0);
  // A level that has only just been taken up has little to say against the next.
  const double needed = std::min(wanted, 1.0 * std::max(inliers, kWitnesses));
  // Errors that began small and wander are those of a rough ride, which has to be followed.
  const int patience = std::abs(first_error) < kRoughRide * first_deviation ? steps : kPatience;
  // Among readings that scatter, a few will line up by chance.
  const int chances = std::min((outliers - witnesses) / 2, 2 * kWitnesses);
  return witnesses >= needed + chances || smoothness >= patience * needed ||
         outliers >= kPatience * kPatience * needed;
}

Verdict Gate::jump(const Innovation& innovation, double width) {
  const bool is_again = inliers < kSettlingInliers && last_jump * innovation.error > 0;
  const double noise = (kAgreement + 1) * std::max(first_deviation, innovation.deviation);
  const bool is_moving = outliers > 0 && std::abs(innovation.error - first_error) > noise;
  const bool is_lost = is_again || is_moving;
  fault = FaultKind::kJump;
  last_jump = innovation.error;
  inliers = outliers = 0;
  last_inlier = 0;
  bias = is_lost ? std::copysign(kAgreement * std::max(spread, 1.0), innovation.error) : 0;
  scale = adapted(scale, width);
  return is_lost ? Verdict::kLost : Verdict::kJump;
}

}  // namespace d3roc::detail
