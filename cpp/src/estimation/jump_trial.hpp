// Tells a real jump from a sensor that contradicts the others.
//
// For a while after a jump, two filters run: one that has taken it, and one that leaves the sensors
// that jumped out. If the other sensors are far more surprised in the first, the jump was a fault.
// A sensor that is left out gets such a trial again and again, and returns once it passes.
#pragma once

#include <vector>

#include "estimation/kalman.hpp"

namespace d3roc::detail {

struct JumpTrial {
  /// It copies the rival only while that runs.
  void assign(const JumpTrial& other);
  void cancel() { is_running = false, age = 0; }
  /// Takes the measurement, for the track that gives the estimate and for any rival. The two may
  /// change places.
  void correct(Kalman& kalman, const Excitation& given, const double* measurement, Track& lead);

  Track rival;
  std::vector<int> readings;  ///< of each sensor, during the trial
  std::vector<double> evidence;  ///< against the jump, from each sensor
  bool is_running = false;
  bool is_retrial = false;  ///< the rival has taken the jump, and the lead has not
  bool is_gradual = false;  ///< the sensors that jumped had been moving away from the estimate
  int age = 0;              ///< of the trial, or of the wait for the next

 private:
  void begin(bool retries);
  void weigh(const Track& jumped, Track& cautious);
  void decide(Track& lead);
  int find_drifter(const Track& cautious) const;
};

}  // namespace d3roc::detail
