// The extended Kalman filter, for one hypothesis. Sensors are taken one after another.
#pragma once

#include <vector>

#include "d3roc/belief.hpp"
#include "estimation/gate.hpp"
#include "estimation/innovation_size.hpp"
#include "estimation/plant.hpp"

namespace d3roc::detail {

struct Track {
  struct Sensor {
    Reading reading;
    Gate gate;
    /// It has given a reading, or the start was known. Until then, no reading of it is an outlier.
    bool is_anchored = false;
    Verdict verdict = Verdict::kReject;  ///< on this step's reading, if there was one

    bool has_jumped() const { return verdict >= Verdict::kJump; }
  };

  /// After the belief has moved on by this many steps.
  void pass(double steps);

  Gaussian belief;
  std::vector<Sensor> sensors;
  /// For each late sensor, the steps for which its history is known; negative if it has none yet.
  std::vector<double> known_past = {};
  double starting = 0;  ///< steps for which the states' ranges still count, after a guess
  double log_likelihood = 0;
  int guess = 0;  ///< which of the guesses at the start it came from
  /// (n): the standard deviations of a guess at the start.
  std::vector<double> unknown = {};
  /// The multiple of its noise that the model gets, while its predictions run away.
  double inflation = 1;
  int steps_at_rest = 0;  ///< for which no sensor has changed its reading
};

/// The least change of x that explains a reading of this size becomes likely.
void open_for_jump(const double* slope, double size, int states, Gaussian& belief);
/// Multiplies the error in x, but leaves no angle so unsure that a linearisation fails.
void widen(const ModelShape& shape, double factor, Gaussian& belief);
/// Moves a state that is outside its range to the edge, if that is within its error. Far outside, a
/// model may have no slope by which the readings could lead it back.
void pull_into_ranges(const System& system, Gaussian& belief);

/// For which that is done after a start from a guess.
inline constexpr int kStartingSteps = 50;

class Kalman {
 public:
  /// In `correct`, the belief may have extra variables only if this says so.
  explicit Kalman(Plant& plant, bool has_clones = false);

  const Plant& plant() const { return plant_; }
  Track make_track() const;
  /// From a state and its covariance, which may be null. False if that is no covariance.
  bool start_at(const Excitation& given, const double* x, const double* covariance, Track& track);
  /// From next to no knowledge. Guess zero is centred on `hint` (n), if that is not null, and
  /// must come before the others.
  void start_from_guess(const Excitation& given, const double* hint, int guess, Track& track);
  /// How many guesses cover the states that a sensor may show in more than one way.
  int guesses() const;
  /// Whether the readings have made every state far surer than a guess.
  bool has_left_guess(const Track& track) const;

  /// A history that is linearised about a guess would mislead. So after a guess late readings count
  /// as prompt, until this call. The first one that the history reaches then replaces them.
  void start_histories(Track& track) const;
  bool awaits_late_reading(const Track& track) const;

  /// Takes the measurement (k), after a step under `arrived` or at the start.
  void correct(const Excitation& arrived, const double* measurement, Track& track,
               Role role = Role::kLead);
  /// Learns the hidden states from an estimate of the user's own, which then replaces that of x.
  /// False if `covariance`, which may be null, is no covariance. With `is_loaded`, outliers are
  /// known to come from a real load.
  bool adopt(const double* x, const double* covariance, bool is_loaded, Track& track);
  /// Whether that estimate was an outlier.
  bool saw_outlier() const { return saw_outlier_; }
  /// Those of that estimate, where the states themselves stand for the sensors.
  const InnovationSize& adopted_innovations() const { return adopted_; }

 private:
  void reset(Track& track, bool is_anchored) const;
  void screen(const Excitation& given, const double* measurement, const Track& track);
  void linearize_at(const Excitation& given, const double* s, const double* measurement);
  double center_of(const double* hint, int state) const;
  void sum_noise_of_steps(const Excitation& given, Gaussian& noise);
  void measure_unknown(const Excitation& given, const double* hint, Track& track);
  void judge(const double* measurement, Track& track, Role role);
  void adapt_inflation(Track& track);
  void take_readings(Track& track, Gaussian& belief);
  void take_reading(int i, Track::Sensor& sensor, Gaussian& belief);
  double innovation_of(int i, const Gaussian& belief) const;

  Plant& plant_;
  const Layout& layout_;
  bool has_clones_;
  Gaussian trial_;
  std::vector<double> point_;  ///< of the linearisation
  std::vector<double> before_;
  std::vector<double> errors_;  ///< of the readings, there
  std::vector<double> variances_;
  std::vector<double> readings_;  ///< those that can be used
  std::vector<double> latencies_;
  std::vector<double> unknown_;  ///< as guess zero has measured it
  bool saw_outlier_ = false;
  InnovationSize adopted_;
};

}  // namespace d3roc::detail
