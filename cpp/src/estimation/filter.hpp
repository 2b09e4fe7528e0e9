// The Kalman filter from step to step: how it starts, and when each sensor is to be expected.
//
// With no start given, a sensor may leave a heading or an attitude open. One filter then runs for
// each of several guesses, until they agree or the readings tell them apart.
#pragma once

#include <optional>
#include <vector>

#include "estimation/jump_trial.hpp"

namespace d3roc::detail {

/// When one sensor's readings have come, in steps.
struct Rhythm {
  int waited = 0;    ///< since the last
  int silence = 0;   ///< since the last that was used
  int gaps[2] = {};  ///< between the last three; zero if unknown
  bool has_read = false;
};

struct FilterState {
  /// It copies only the tracks that are alive.
  void assign(const FilterState& other);

  std::vector<Track> tracks;  ///< the best first
  int alive = 0;              ///< none before the start
  std::vector<Rhythm> rhythms;
  int guessing = 0;  ///< steps for which the belief may still count as a guess
  std::optional<JumpTrial> trial = {};
};

class Filter {
 public:
  explicit Filter(const Loop& loop);

  Plant& plant() { return plant_; }
  FilterState make_state() const;

  /// Both leave the state before its first reading. Null is no error for `covariance` and `hint`.
  void start_at(const Excitation& given, const double* x, const double* covariance,
                FilterState& state);
  void start_near(const Excitation& given, const double* hint, FilterState& state);
  /// From what `write` wrote, perhaps for another problem of the same model.
  void resume(const Excitation& given, const Belief& belief, bool has_same_states,
              FilterState& state);
  /// From a filter that differs only in how long a history it keeps. That starts again.
  void carry_on(const Excitation& given, const FilterState& other, FilterState& state);

  /// With `learns`, the slow states' noise is inflated as far as the model's.
  void predict(Interval& interval, const double* parameters, bool learns, FilterState& state);
  void correct(const Excitation& given, const double* measurement, FilterState& state);
  /// An estimate of the user's own.
  void adopt(const double* x, const double* covariance, bool is_loaded, FilterState& state);

  bool saw_outlier() const { return kalman_.saw_outlier(); }
  const InnovationSize& adopted_innovations() const { return kalman_.adopted_innovations(); }

  void write(const FilterState& state, Belief& belief);
  /// Those of the sensors.
  void write_faults(const FilterState& state, Faults& faults) const;

 private:
  void prune(FilterState& state);
  bool agree(const Track& a, const Track& b);

  Plant plant_;
  Kalman kalman_;
  std::vector<double> hint_;
  std::vector<double> gap_;
};

/// A belief of the right sizes, for a robot at the origin under the nominal command.
Belief make_belief(const Loop& loop);

/// All but the readings, from a Gaussian that is compressed.
void write_belief(const Layout& layout, const Gaussian& gaussian, Belief& belief);
/// The mean of s.
void read_mean(const Layout& layout, const Belief& belief, double* s);

}  // namespace d3roc::detail
