#include "estimation/anti_windup.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace d3roc::detail {
namespace {

// Steps over which the trusted copy follows the estimate.
constexpr int kMemory = 100;
// In paces: the fastest that a slow state moves on no evidence, and how far it goes untested.
constexpr double kProbingRate = 5;
constexpr double kFar = 20;
// In paces: how far an offset probes at first. Each probe without a result doubles it.
constexpr double kFirstReach = 60;
constexpr double kReachOfDisturbance = 0.25;  // of that
// The rate at which the trusted copy follows a load that has been confirmed.
constexpr double kConfirmedRate = 0.03;
// Of a disturbance's typical size: what starts a test, and the most that is plausible.
constexpr double kUnusual = 5;
constexpr double kImplausible = 100;
// In steps. A test starts again after the first if it has stopped fitting, and else after the
// second.
constexpr int kShortTest = 30;
constexpr int kLongTest = 300;
constexpr int kCalmSteps = 10;
// Steps that a probe is given to show its effect.
constexpr int kProbeSteps = 20;

bool has(const std::vector<Effect>& effects, Effect effect) {
  return std::find(effects.begin(), effects.end(), effect) != effects.end();
}

}  // namespace

void AntiWindupState::assign(const AntiWindupState& other) {
  if (other.is_testing) test = other.test;
  effects = other.effects;
  last = other.last;
  trusted = other.trusted;
  trusted_errors = other.trusted_errors;
  age = other.age;
  is_testing = other.is_testing;
  calm = other.calm;
  reach = other.reach;
  steps_at_reach = other.steps_at_reach;
}

bool AntiWindupState::is_frozen() const { return has(effects, Effect::kNone); }

bool AntiWindupState::is_load() const { return has(effects, Effect::kShown) && !is_frozen(); }

AntiWindup::AntiWindup(const Loop& loop)
    : plant_(loop),
      test_(plant_),
      first_(plant_.first_slow()),
      end_(plant_.layout().estimated()),
      controls_(end_, -1),
      memories_(end_, std::numeric_limits<double>::infinity()),
      paces_(end_) {
  const Layout& layout = plant_.layout();
  for (std::size_t j = 0; j < layout.drives.size(); ++j) {
    if (const int slot = layout.drives[j].drift_slot; slot >= 0)
      controls_[slot] = static_cast<int>(j);
  }
  for (int i = 0; i < layout.k; ++i) {
    const double rho = loop.system.noise().channels()[layout.remembered[i]].memory.rho;
    memories_[layout.first_command + i] = 1 / std::sqrt(1 - rho * rho);
  }
}

AntiWindupState AntiWindup::make_state() const {
  return {test_.make_state(), std::vector<Effect>(plant_.layout().m), paces_, paces_, paces_};
}

void AntiWindup::restart(const Gaussian& belief, AntiWindupState& state) const {
  std::fill(state.effects.begin(), state.effects.end(), Effect::kUnknown);
  for (int i = first_; i < end_; ++i) {
    state.last[i] = state.trusted[i] = belief.mean()[i];
    state.trusted_errors[i] = std::sqrt(belief.variance(i));
  }
  state.age = 1;
  state.calm = kCalmSteps;
  state.reach = kFirstReach;
  state.steps_at_reach = 0;
  state.is_testing = false;
}

void AntiWindup::update(const StepEvidence& evidence, const Symptoms& symptoms, Gaussian& belief,
                        AntiWindupState& state) {
  if (state.age == 0) return restart(belief, state);
  state.age = std::min(state.age + 1, kMemory);
  state.calm =
      symptoms.is_in_trouble || symptoms.is_biased ? 0 : std::min(state.calm + 1, kCalmSteps);
  limit(symptoms, belief, state);
  if (symptoms.was_misled || state.is_frozen()) roll_back(belief, state);

  if (state.calm < kCalmSteps || has_wandered(belief, state)) {
    const bool was_frozen = state.is_frozen();
    run_test(evidence, belief, state);
    if (state.is_frozen() && !was_frozen) {
      roll_back(belief, state);
      state.calm = 0;
    }
  } else if (state.is_testing) {
    std::fill(state.effects.begin(), state.effects.end(), Effect::kUnknown);
    state.is_testing = false;
    state.reach = kFirstReach;
  }
  // So long a test without a result shows a drift that is plausible.
  const bool is_accepted = state.is_testing && state.test.age == kLongTest;
  for (int i = first_; i < end_ && state.calm == kCalmSteps && !state.is_frozen(); ++i) {
    if (is_accepted || is_confirmed(i, state))
      trust(i, is_accepted ? 1 : kConfirmedRate, belief, state);
    if (!state.is_testing) trust(i, 1.0 / state.age, belief, state);
  }
  std::copy(belief.mean() + first_, belief.mean() + end_, state.last.begin() + first_);
}

void AntiWindup::limit(const Symptoms& symptoms, Gaussian& belief, AntiWindupState& state) {
  const Loop& loop = plant_.loop();
  bool is_at_reach = false;
  for (int i = first_; i < end_; ++i) {
    // A state that is still unsure moves by more than its noise.
    paces_[i] = std::max(symptoms.slow_noise[i], state.trusted_errors[i] / 4);
    double& value = belief.mean()[i];
    if (symptoms.is_inflated && (symptoms.has_outliers || !is_confirmed(i, state))) {
      const double most = symptoms.has_outliers ? 0 : kProbingRate * paces_[i];
      value = std::clamp(value, state.last[i] - most, state.last[i] + most);
    }
    const int j = controls_[i];
    // A disturbance is let go unless the commands are under suspicion: gusts are its purpose.
    const bool is_held_back =
        j >= 0 || (i < plant_.layout().first_varying() && has(state.effects, Effect::kNoneOfLate));
    if (is_held_back && state.is_testing && !is_confirmed(i, state)) {
      const double most = (j >= 0 ? 1 : kReachOfDisturbance) * state.reach * paces_[i];
      is_at_reach = is_at_reach || std::abs(value - state.trusted[i]) > most;
      value = std::clamp(value, std::min(state.trusted[i] - most, state.last[i]),
                         std::max(state.trusted[i] + most, state.last[i]));
    }
    // No command could cancel an offset that exceeds the whole range.
    const double most = j < 0 ? kImplausible * memories_[i] * paces_[i]
                              : std::abs(loop.system.actuators().gains[j]) * loop.command_range(j);
    if (most > 0) value = std::clamp(value, -most, most);
  }
  if (is_at_reach && !state.is_frozen()) ++state.steps_at_reach;
}

bool AntiWindup::has_wandered(const Gaussian& belief, const AntiWindupState& state) const {
  for (int i = first_; i < end_; ++i) {
    const double far = std::min(kFar, kUnusual * memories_[i]) * paces_[i];
    if (far > 0 && std::abs(belief.mean()[i] - state.trusted[i]) > far) return true;
  }
  return false;
}

void AntiWindup::run_test(const StepEvidence& evidence, const Gaussian& belief,
                          AntiWindupState& state) {
  EffectTestState& test = state.test;
  if (state.steps_at_reach >= kProbeSteps) {
    state.reach = std::min(2 * state.reach, 1e12);
    state.steps_at_reach = 0;
  }
  const bool is_over =
      test.age >= (test.misfits() ? kShortTest : kLongTest) || !test.belief.is_finite();
  if (!std::exchange(state.is_testing, true) || is_over) {
    if (state.is_frozen()) state.reach = kFirstReach;
    state.steps_at_reach = 0;
    for (Effect& effect : state.effects)
      effect = effect >= Effect::kNone ? Effect::kNoneOfLate : Effect::kUnknown;
    return test_.start(belief, evidence.given.acting, test);
  }
  test_.update(evidence, test);
  // At first a lag that the model lacks looks like no effect. Exact states cannot wait, since their
  // disturbance is learned in a step or two.
  if (evidence.measurement && test.age < kCalmSteps) return;
  for (std::size_t j = 0; j < state.effects.size(); ++j) {
    const Effect found = test_.effect_of(static_cast<int>(j), test);
    Effect& effect = state.effects[j];
    // An operator's commands may go along with the controller's for a while.
    const bool may_be_chance =
        found == Effect::kShown && effect == Effect::kNoneOfLate && test.age < 2 * kShortTest;
    if (found != Effect::kUnknown && !may_be_chance) effect = found;
    // Something has changed, so what the test has seen may no longer hold.
    if (effect == Effect::kShown && test.outliers > 0) effect = Effect::kUnknown;
  }
}

// Whether what it has learned is a real load.
bool AntiWindup::is_confirmed(int slot, const AntiWindupState& state) const {
  const int j = controls_[slot];
  return state.is_load() && (j < 0 || state.effects[j] == Effect::kShown);
}

void AntiWindup::trust(int slot, double rate, const Gaussian& belief,
                       AntiWindupState& state) const {
  state.trusted[slot] += rate * (belief.mean()[slot] - state.trusted[slot]);
  if (state.is_testing) return;  // the errors are inflated then
  double& error = state.trusted_errors[slot];
  error += rate * (std::sqrt(belief.variance(slot)) - error);
}

// Without their correlations, the readings that follow move them next to nothing.
void AntiWindup::roll_back(Gaussian& belief, const AntiWindupState& state) const {
  for (int i = first_; i < end_; ++i) {
    belief.mean()[i] = state.trusted[i];
    belief.scale_error(i, 0);
    belief.add_column()[i] = state.trusted_errors[i];
  }
  belief.compress();
}

}  // namespace d3roc::detail
