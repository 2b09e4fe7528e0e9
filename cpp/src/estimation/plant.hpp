// The robot as a filter sees it: a step and a measurement of s, each linearised. Layout explains s.
//
// A quaternion keeps its four numbers, but its error has only three directions: those of the
// sphere's tangent space, which is carried along with each change of the mean.
#pragma once

#include <vector>

#include "estimation/gaussian.hpp"
#include "estimation/interval.hpp"
#include "estimation/partial_step.hpp"
#include "estimation/reading_history.hpp"
#include "estimation/varying.hpp"
#include "kernels/noise/noise_terms.hpp"
#include "model/sensors.hpp"

namespace d3roc::detail {

/// What is given in one step. `acting` (m) is the command that reaches the actuators.
struct Excitation {
  const double* acting;
  const double* parameters;
  double share = 1;  ///< of a step, for which it lasts
  /// Multiples of the noise that moves x, and of that which moves the slow states.
  double inflation = 1;
  double slow_inflation = 1;
  /// (k) each, for its readings. With NaN or null they are the system's.
  const double* sigmas = nullptr;
  const double* latencies = nullptr;
};

class Plant {
 public:
  explicit Plant(const Loop& loop);

  const Loop& loop() const { return loop_; }
  const System& system() const { return loop_.system; }
  const Layout& layout() const { return layout_; }
  const Sensors& sensors() const { return function_.sensors(); }
  const ModelShape& shape_of_readings() const { return function_.shape(); }
  const ReadingHistory& history() const { return history_; }
  Gaussian make_gaussian(int extras = 0) const;
  /// Where the slow states start in s: the offsets, the disturbance and the parameters.
  int first_slow() const { return first_slow_; }

  /// The share of one place in the disturbance that is left after so many steps.
  double memory_after(double steps, int place) const;

  /// What is known of the hidden states and of the disturbance before any reading. x stays.
  void assume_hidden(const Excitation& given, Gaussian& belief);
  /// Moves the mean a step on, and nothing else.
  void step(const Excitation& given, double* s);
  /// Moves it a step on. With `next_x` (n), that takes the place of the model's own, and so
  /// does the solver's `jacobian` by the state, for a whole step.
  void predict(const Excitation& given, Gaussian& belief, const double* next_x = nullptr,
               const double* jacobian = nullptr);

  // Of the last `predict`.
  const baseline::Series<double>& transition() const { return transition_; }
  /// What becomes of a small error of s and the history.
  void propagate(const double* error, double* next) const;
  /// Of a state before the slow ones, by the command that acts.
  double command_slope(int row, int control) const;
  /// Over s: the standard deviation of the noise that each slow state gets in a step.
  const std::vector<double>& slow_noise() const { return slow_noise_; }

  /// Linearises the sensors at s, after a step under `given`.
  void measure(const Excitation& given, const double* s, bool wants_slopes = true);
  const double* expected() const { return expected_.data(); }
  double sigma(int sensor) const { return sigmas_[sensor]; }
  /// Over s and the history.
  const double* slope(int sensor) const {
    return layout_.history > 0 ? &slopes_[sensor * layout_.with_history()] : prompt_slope(sensor);
  }
  /// Over s: that of a reading with no latency.
  const double* prompt_slope(int sensor) const {
    return &prompt_slopes_[sensor * layout_.estimated()];
  }
  /// Of a reading under `given`, in steps.
  double latency(const Excitation& given, int sensor) const;

  /// Writes what the late sensors would read now into their history.
  void record(const Excitation& given, Gaussian& belief);
  /// After `record`: the sensor's past is not known, and is taken to be the present.
  void forget_past(int sensor, Gaussian& belief) const;
  /// Both, for all the sensors.
  void start_history(const Excitation& given, Gaussian& belief);
  /// After `measure`, and a change to the errors of s that no step has caused: the same change in
  /// the history, so that a late reading still shows it.
  void realign_history(Gaussian& belief) const;

  /// Before readings. A linearised one misses the sphere's curve, which then counts as noise.
  void allow_for_curvature(Gaussian& belief) const;
  /// Brings the parameters within their limits, and the quaternions back onto the sphere. The
  /// errors are of the tangent space at `before`.
  void normalize(const double* before, Gaussian& belief) const;

 private:
  void load(const Excitation& given, const double* s);
  baseline::Dynamics<double>& dynamics_for(double share);
  void move(double share, double* s, const double* next_x = nullptr);
  void write_transition(double share);
  double drift_of(std::size_t control) const;
  void add_shocks(const Excitation& given, Gaussian& belief);
  void linearize(double share);
  bool linearize_at(const double* z, double share);
  void share_noise(double share);
  void measure_promptly(const Excitation& given, const double* s, bool wants_slopes);
  double prompt_error(int sensor, const double* error) const;

  Loop loop_;
  Layout layout_;
  int first_slow_;
  baseline::Dynamics<double> dynamics_;
  baseline::NoiseTerms<double> noise_;
  SensorFunction function_;
  ReadingHistory history_;
  double share_ = 1;  ///< of the last `predict`
  PartialStep partial_;
  VaryingParameters varying_;
  baseline::NoisePath<double> path_;
  Conditions conditions_;
  const double* parameters_ = nullptr;
  std::vector<double> z_;
  std::vector<double> next_;
  std::vector<double> a_;
  std::vector<double> b_;
  std::vector<double> map_slope_;
  std::vector<double> noise_shares_;  ///< over s: how much of a step's deviation it gets
  std::vector<double> slow_noise_;
  baseline::Series<double> transition_;
  std::vector<double> point_;
  std::vector<double> expected_;
  std::vector<double> by_point_;
  std::vector<double> prompt_slopes_;
  bool has_slopes_ = false;
  std::vector<double> slopes_;
  std::vector<double> sigmas_;
};

}  // namespace d3roc::detail
