// Outlier rejection for one sensor. It tells a burst of outliers from a real jump, from a sensor
// that is stuck, and from a prediction that has gone wrong. docs/method.md has the rules.
#pragma once

#include <cstdint>
#include <limits>

#include "d3roc/faults.hpp"

namespace d3roc::detail {

/// A running size of standardised innovations, over about the last twenty.
double adapted(double scale, double standardized);

enum class Verdict : std::uint8_t {
  kUse,
  kReject,
  kJump,  ///< what the sensor measures has moved by itself, which says nothing of other states
  kLost,  ///< a jump, and the prediction keeps running away from the readings
};

struct Innovation {
  double reading;
  double error;      ///< the reading less its prediction
  double deviation;  ///< of that
};

/// Whether all the sensors repeat themselves at once, as they do on a robot that is held.
enum class Stillness : std::uint8_t {
  kNone,
  kBrief,
  kLong,  ///< for longer than the model alone should be trusted
};

/// Of the filter that a gate is part of.
enum class Role : std::uint8_t {
  kLead,
  kAlternative,  ///< it tests a hypothesis, so it takes no jump and keeps its isolated sensors out
  kOffline,  ///< it reads a log, in which a lasting bias is the model's and must be kept for a fit
};

struct GateRules {
  double width;   ///< in standard deviations
  bool is_exact;  ///< the sensor is, so no reading of it is rejected
  Stillness stillness;
  Role role;
};

struct Gate {
  Verdict judge(const Innovation& innovation, const GateRules& rules);
  /// For a reading that has passed: whether it is an outlier all the same, given the step's earlier
  /// readings. Sensors that contradict each other can both fit a prediction that is vague.
  bool conflicts(double whitened, double width);
  /// For a step without a reading.
  void skip();
  bool is_isolated() const { return fault == FaultKind::kContradiction; }
  /// Whether the prediction keeps missing this sensor on one side.
  bool is_biased() const;
  void isolate();
  /// The next reading of an isolated sensor is taken as a jump.
  void retry() { is_retried = true; }

  FaultKind fault = FaultKind::kNone;
  /// The last reading's squared innovation in widths of the gate, and at most one.
  double misfit = 0;

  // Of the readings that were used, in predicted deviations.
  double scale = 1;   ///< their running size
  double bias = 0;    ///< their running mean
  double spread = 1;  ///< the same from their differences, which no bias changes
  double last_inlier = 0;
  int inliers = 0;  ///< since the start or the last jump
  double last_jump = 0;

  // Of readings that are exactly the one before.
  double last_reading = std::numeric_limits<double>::quiet_NaN();
  int missed = 0;  ///< steps since that
  int gap = 1;     ///< steps between that and the one before
  int repeats = 0;
  double repeated_bias = 0;
  bool is_noiseless = false;
  bool can_rest = false;  ///< it has repeated itself without being stuck, as an encoder does

  // Of the present run of outliers.
  int outliers = 0;
  int witnesses = 0;  ///< the last of them that continue one another
  double first_error = 0;
  double first_deviation = 0;
  double level = 0;  ///< the first of those that lie on one
  double last_error = 0;
  double last_change = 0;
  int smoothness = 0;  ///< for how many more steps they lay near the one before than not
  bool began_gradually = false;
  bool began_abruptly = false;  ///< far outside the gate
  int agreements = 0;           ///< readings in a row that speak for taking the sensor back
  int conflicting = 0;          ///< readings in a row
  bool is_retried = false;

 private:
  bool is_beyond(double limit, const Innovation& innovation, Role role) const;
  void count_repeats(double reading);
  void note_onset(const Innovation& innovation, double limit);
  bool trusts_repeats(const GateRules& rules) const;
  bool stays_out(const Innovation& innovation, const GateRules& rules);
  bool is_stuck(const Innovation& innovation, const GateRules& rules, bool is_outlier);
  Verdict use(double standardized);
  bool confirms_jump(const Innovation& innovation, double limit);
  Verdict jump(const Innovation& innovation, double width);
};

}  // namespace d3roc::detail
