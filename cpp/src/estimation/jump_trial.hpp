// Tells a real jump from a sensor that contradicts the others.
//
// For a while after a jump, two filters run: one that has taken it, and one that leaves the sensors
// that jumped out. If the other sensors fit the first far worse, the jump was a fault.
// Only a sensor that the jump itself would move has a say: no speedometer can refute a new
// position. A sensor that is left out gets such a trial again and again, and returns once it
// passes.
#pragma once

#include <vector>

#include "estimation/kalman.hpp"

namespace d3roc::detail {

struct JumpTrial {
  /// It copies the alternative only while that runs.
  void assign(const JumpTrial& other);
  void cancel() { is_running = false, age = 0; }
  /// After the plant has moved the alternative on.
  void follow(const Plant& plant);
  /// Takes the measurement, for the track that gives the estimate and for any alternative. The two
  /// may change places.
  void correct(Kalman& kalman, const Excitation& given, const double* measurement, Track& lead);

  Track alternative;
  std::vector<int> readings;     ///< of each sensor, during the trial
  std::vector<double> evidence;  ///< against the jump, from each sensor
  /// Over s: what the jump has become under the dynamics alone.
  std::vector<double> signature;
  std::vector<double> scratch;
  bool is_running = false;
  bool is_retrial = false;  ///< the alternative has taken the jump, and the lead has not
  bool is_gradual = false;  ///< the sensors that jumped had been moving away from the estimate
  int age = 0;              ///< of the trial, or of the wait for the next

 private:
  void begin(bool retries);
  bool is_overtaken(const Track& lead) const;
  void weigh(const Plant& plant, const Track& jumped, const Track& cautious);
  void decide(Track& lead);
  int find_drifter(std::size_t accuser) const;
};

}  // namespace d3roc::detail
