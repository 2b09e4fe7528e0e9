// The extended Kalman filter, for one hypothesis. Sensors are taken one after another.
#pragma once

#include <vector>

#include "d3roc/belief.hpp"
#include "estimation/gate.hpp"
#include "estimation/plant.hpp"

namespace d3roc::detail {

struct Track {
  struct Sensor {
    Reading reading;
    Gate gate;
    /// It has given a reading, or the start was known. Until then, no reading of it is wild.
    bool is_anchored = false;
  };

  Gaussian belief;
  std::vector<Sensor> sensors;
  double log_likelihood = 0;
  int guess = 0;  ///< which of the guesses at the start it came from
};

class Kalman {
 public:
  /// In `correct`, the belief may have passengers only if this says so.
  explicit Kalman(Plant& plant, bool has_passengers = false);

  Track make_track() const;
  /// From a state and its covariance, which may be null. False if that is no covariance.
  bool start_at(const Excitation& given, const double* x, const double* covariance, Track& track);
  /// From next to no knowledge. Guess zero is centred on `hint` (n), if that is not null.
  void start_from_guess(const Excitation& given, const double* hint, int guess, Track& track);
  /// How many guesses cover the states that a sensor may show in more than one way.
  int guesses() const;
  /// Whether the readings have made every state far surer than a guess.
  bool has_left_guess(const Track& track) const;

  /// Takes the measurement (k), after a step under `given` or at the start.
  void correct(const Excitation& given, const double* measurement, Track& track);
  /// Learns the hidden states from an estimate of the user's own, which then replaces that of x.
  /// False if `covariance`, which may be null, is no covariance.
  bool adopt(const double* x, const double* covariance, Track& track);

 private:
  void reset(Track& track, bool is_anchored) const;
  void linearize_at(const Excitation& given, const double* s, const double* measurement);
  void judge(Track& track);
  void take_readings(Track& track, Gaussian& belief);
  void open_for_jump(const double* slope, double size, Gaussian& belief) const;

  Plant& plant_;
  const Layout& layout_;
  bool has_passengers_;
  Gaussian trial_;
  std::vector<double> point_;  ///< of the linearisation
  std::vector<double> before_;
  std::vector<double> errors_;  ///< of the readings, there
  std::vector<double> variances_;
  std::vector<Gate::Verdict> verdicts_;
};

}  // namespace d3roc::detail
