// The margin of one chance constraint, by adaptive conformal calibration: a miss widens it, and
// each step without one narrows it a little. So the margin itself keeps the count of the misses,
// and in T steps they are at most risk T + log(margin / its first value) / 0.15 + 5, for any noise
// at all.
#pragma once

namespace d3roc::detail {

/// What became of one prediction. With a filter the first two are probabilities.
struct PredictionOutcome {
  double miss = 0;
  /// A miss that came from a plan's falling short of its margin, and not from a large error.
  double shortfall = 0;
  /// Its error, in standard deviations.
  double error = 0;
  bool is_estimate = false;
};

struct OnlineMargin {
  /// For a constraint that must hold with this probability at each step.
  static OnlineMargin for_probability(double probability);

  void update(const PredictionOutcome& outcome);

  double risk = 0;   ///< the share of the steps that may be misses
  double least = 0;  ///< the Gaussian margin, where it starts
  double value = 0;
  /// The right side of the bound above, with what the greatest margin has left uncovered.
  double most_misses = 0;
  /// Of the recent misses. These show actuators that need wider margins all along the horizon.
  double shortfall_share = 0;
  double borrowed = 0;  ///< misses that were forgiven early, and that later steps have to earn
  int calm_steps = 0;   ///< in a row, whose errors the Gaussian margin would have covered
};

}  // namespace d3roc::detail
