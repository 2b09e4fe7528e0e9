// Tells a wild reading from a real jump, and both from a filter that is too sure of itself.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace d3roc::detail {

/// A running size of standardised innovations, over about the last twenty.
inline double adapted(double scale, double standardized) {
  constexpr double kRate = 0.05;
  // Of the present variance: the most that one wild measurement counts for.
  constexpr double kLargestSquare = 25;
  // Of the fitted deviation. Without a floor, a quiet stretch would make the next bump a
  // catastrophe.
  constexpr double kSmallestScale = 0.5;
  constexpr double kLargestScale = 1e3;
  const double square = std::min(standardized * standardized, kLargestSquare);
  return std::clamp(scale * std::sqrt(1 + kRate * (square - 1)), kSmallestScale, kLargestScale);
}

/// Of one sensor.
struct Gate {
  enum class Verdict : std::uint8_t {
    kUse,
    kReject,
    kJump,  ///< the state has moved by itself, which says nothing of its other parts
  };

  /// `deviation` is the innovation's, and `width` the gate's in multiples of that.
  Verdict judge(double innovation, double deviation, double width, bool is_exact) {
    constexpr int kWitnesses = 3;
    const double usual = deviation * std::max(scale, 1.0);
    const double limit = std::isinf(width) ? width : width * usual;
    const double change = std::abs(innovation - last_wild);
    // The prediction blurs while readings are rejected, and a jump must not pass for noise then.
    const bool repeats = wild > 0 && change < 0.4 * std::abs(last_wild);
    if (!repeats && std::abs(innovation) <= limit) {
      wild = 0;
      return Verdict::kUse;
    }
    alike = wild > 0 && innovation * last_wild > 0 ? alike + 1 : 1;
    last_wild = innovation;
    if (!is_exact && ++wild < 2 * kWitnesses && alike < kWitnesses) return Verdict::kReject;

    // A filter that is lost gets a wider gate each time, until it follows.
    wild = 0;
    if (is_exact || change <= limit) {
      scale = adapted(scale, width);
      return Verdict::kJump;
    }
    scale = adapted(std::max(scale, std::abs(innovation) / (width * deviation)), width);
    return Verdict::kUse;
  }

  double scale = 1;  ///< of the innovations, as a multiple of the predicted
  double last_wild = 0;
  int wild = 0;   ///< readings in a row
  int alike = 0;  ///< of those, the last that are on one side
};

}  // namespace d3roc::detail
