// Keeps the slow states (offsets, disturbances and parameters) from learning what is not there.
//
// It keeps a trusted copy of them. When they leave that far behind, or the predictions run away, an
// EffectTest starts. Until it has a result they move only a little, which probes the plant. If the
// commands turn out to have no effect, they go back to the trusted copy and stay there. The test is
// repeated when something changes, and now and then, so that a wrong result cannot last.
#pragma once

#include <vector>

#include "estimation/effect_test.hpp"

namespace d3roc::detail {

struct AntiWindupState {
  /// It copies the test only while that runs.
  void assign(const AntiWindupState& other);
  bool is_frozen() const;
  /// Whether the trouble is a real load: some control has shown its effect, and none lacks it.
  bool is_load() const;

  EffectTestState test;
  std::vector<Effect> effects;  ///< (m)
  // Over s, of which only the slow states count.
  std::vector<double> last;
  std::vector<double> trusted;
  std::vector<double> trusted_errors;
  int age = 0;  ///< in steps, up to the memory of the trusted copy
  bool is_testing = false;
  int calm = 0;      ///< steps since the predictions were last in trouble
  double reach = 0;  ///< in paces: how far an offset may leave its trusted value while it probes
  int steps_at_reach = 0;
};

/// How the estimator has fared in this step.
struct Symptoms {
  /// Over s: the standard deviation of the noise that each slow state gets in a step.
  const double* slow_noise;
  bool is_in_trouble = false;  ///< its predictions keep missing
  bool is_biased = false;      ///< they miss on one side, if only a little
  bool is_inflated = false;    ///< it has inflated its noise, that of the slow states too
  bool has_outliers = false;
  bool was_misled = false;  ///< by a sensor, as has only now come to light
};

class AntiWindup {
 public:
  explicit AntiWindup(const Loop& loop);

  Gaussian make_gaussian() const { return plant_.make_gaussian(); }
  AntiWindupState make_state() const;
  void restart(const Gaussian& belief, AntiWindupState& state) const;
  /// After a step's readings. It may change the slow states of `belief`.
  void update(const StepEvidence& evidence, const Symptoms& symptoms, Gaussian& belief,
              AntiWindupState& state);

 private:
  void limit(const Symptoms& symptoms, Gaussian& belief, AntiWindupState& state);
  bool has_wandered(const Gaussian& belief, const AntiWindupState& state) const;
  void run_test(const StepEvidence& evidence, const Gaussian& belief, AntiWindupState& state);
  bool is_confirmed(int slot, const AntiWindupState& state) const;
  void trust(int slot, double rate, const Gaussian& belief, AntiWindupState& state) const;
  void roll_back(Gaussian& belief, const AntiWindupState& state) const;

  Plant plant_;
  EffectTest test_;
  int first_;
  int end_;
  std::vector<int> controls_;     ///< over s: whose offset it is, or -1
  std::vector<double> memories_;  ///< over s: its typical size in paces; infinite for a random walk
  std::vector<double> paces_;     ///< over s: how far it typically moves in a step
};

}  // namespace d3roc::detail
