#include "estimation/gate.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace d3roc::detail {
namespace {

// Readings that show a jump, a stuck sensor, or its return.
constexpr int kWitnesses = 3;
// In deviations. A larger jump is less likely to be real, and needs more witnesses.
constexpr double kPlausibleJump = 100;
// Outliers that show no pattern are followed after this many times the witnesses.
constexpr int kPatience = 10;
// Inliers after which a second jump the same way is no longer the first one's doing.
constexpr int kSettled = 10;
// In deviations: a reading this near speaks for a sensor that is left out.
constexpr double kAgreement = 3;
// A bias widens the gate only this far beyond the spread, or a slow drift would never show.
constexpr double kMostWidening = 2;
// In spreads: a running mean this large makes outliers of readings that are inside the gate.
constexpr double kMostBias = 4;
constexpr double kBiasRate = 0.2;
constexpr int kLongest = 1 << 30;

void count_up(int& count) { count = std::min(count + 1, kLongest); }

}  // namespace

double adapted(double scale, double standardized) {
  constexpr double kRate = 0.05;
  // Of the present variance: the most that one outlier counts for.
  constexpr double kLargestSquare = 25;
  // Of the fitted deviation. Without a floor, a quiet stretch would make the next bump a
  // catastrophe.
  constexpr double kSmallestScale = 0.5;
  constexpr double kLargestScale = 1e3;
  const double square = std::min(standardized * standardized, kLargestSquare);
  return std::clamp(scale * std::sqrt(1 + kRate * (square - 1)), kSmallestScale, kLargestScale);
}

Verdict Gate::judge(const Innovation& innovation, const GateRules& rules) {
  const auto [reading, error, deviation] = innovation;
  if (std::isinf(rules.width)) return Verdict::kUse;
  const double limit = rules.width * deviation * std::clamp(scale, 1.0, std::max(kMostWidening * spread, 1.0));
  surprise = std::fmin(std::pow(error / (rules.width * deviation * std::max(spread, 1.0)), 2), 1.0);
  const bool has_drifted = std::abs(bias) > kMostBias * std::max(spread, 1.0);
  // The prediction blurs while readings are rejected, and a jump must not pass for noise then.
  const bool is_outlier = std::abs(error) > limit || (has_drifted && error * bias > 0 && std::abs(error) > kAgreement * deviation) ||
                          (outliers > 0 && std::abs(error - last_error) < 0.4 * std::abs(last_error));
  if (std::exchange(last_reading, reading) == reading) {
    count_up(repeats);
  } else {
    can_rest = can_rest || (repeats > 0 && outliers == 0 && fault != FaultKind::kStuck);
    repeats = 0;
    repeated_bias = 0;
    repeats_an_outlier = is_outlier;
  }
  if (outliers == 0 && !is_isolated() && fault != FaultKind::kStuck) {
    first_error = error;
    first_deviation = deviation * std::max(spread, 1.0);
    began_gradually = bias * error > 0.4 * error * error / deviation;
  }
  if (rules.is_exact) return is_outlier ? jump(innovation, rules.width) : use(error / deviation);
  if (std::exchange(is_retried, false)) return jump(innovation, rules.width);
  if (stays_out(innovation, rules) || is_stuck(innovation, rules, is_outlier)) return Verdict::kReject;
  if (!is_outlier) return use(error / deviation);

  fault = FaultKind::kOutlier;
  // An outlier that only repeats itself is no witness, unless the robot seems to be at rest.
  const bool is_at_rest = can_rest && std::abs(error - first_error) < deviation;
  if (repeats > 0 && outliers > 0 && !is_at_rest && (repeats_an_outlier || !rules.trusts_repeats)) {
    if (repeats + 1 >= kWitnesses) fault = FaultKind::kStuck;
    return Verdict::kReject;
  }
  return confirms_jump(innovation, limit) && !rules.is_on_trial ? jump(innovation, rules.width)
                                                                : Verdict::kReject;
}

void Gate::skip() {
  surprise = 0;
  bias *= 0.98;  // a sensor that has fallen silent must not keep the filter in doubt
}

bool Gate::is_biased() const {
  constexpr double kClearBias = 1.5;  // noise alone leaves a third
  return std::abs(bias) > kClearBias * std::max(spread, 1.0) && fault != FaultKind::kStuck;
}

bool Gate::conflicts(double whitened, double width) {
  const bool is_outlier = std::abs(whitened) > width * std::max(spread, 1.0) * (fault == FaultKind::kJump ? 1 : kMostWidening);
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

// A sensor that is left out comes back when it agrees again, and a stuck one also when it moves.
bool Gate::stays_out(const Innovation& innovation, const GateRules& rules) {
  if (!is_isolated() && fault != FaultKind::kStuck) return false;
  const double near = kAgreement * (is_isolated() ? innovation.deviation : first_deviation);
  agreements = std::abs(innovation.error) <= near ? agreements + 1 : 0;
  const bool has_moved = repeats == 0 || (rules.trusts_repeats && !repeats_an_outlier);
  if (is_isolated() ? agreements < kWitnesses || rules.is_on_trial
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
  if (repeats == 0 || is_outlier || rules.trusts_repeats) return false;
  repeated_bias += kRate * (innovation.error / first_deviation - repeated_bias);
  if (std::abs(repeated_bias) < kMostDrag / (can_rest ? 1 : 2) || repeats < kWitnesses) return false;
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
  spread = adapted(spread, (standardized - std::exchange(last_inlier, standardized)) / (std::sqrt(2.0) * spread));
  bias += kBiasRate * (standardized - bias);
  return Verdict::kUse;
}

// Real outliers lie on a level, after a jump, or on a ramp from zero, when the prediction is wrong.
bool Gate::confirms_jump(const Innovation& innovation, double limit) {
  const double error = innovation.error;
  const double change = outliers > 0 ? error - last_error : error;
  const bool is_level = std::abs(change) <= limit;
  const bool is_ramp = change * error > 0 && change * first_error > 0 &&
                       std::abs(first_error) <= limit + 3 * std::abs(change) &&
                       std::abs(change - last_change) <= limit + 2 * std::abs(last_change);
  witnesses = outliers > 0 && (is_level || is_ramp) ? witnesses + 1 : 1;
  count_up(outliers);
  last_error = error;
  last_change = change;

  const double size = std::abs(is_ramp ? first_error : error) / (innovation.deviation * std::max(spread, 1.0));
  const double wanted = kWitnesses * std::max(std::sqrt(size / kPlausibleJump), 1.0);
  // A level that has only just been taken up has little to say against the next.
  const double needed = std::min(wanted, 1.0 * std::max(inliers, kWitnesses));
  return witnesses >= needed || outliers >= kPatience * needed;
}

Verdict Gate::jump(const Innovation& innovation, double width) {
  const bool is_again = inliers < kSettled && last_jump * innovation.error > 0;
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
