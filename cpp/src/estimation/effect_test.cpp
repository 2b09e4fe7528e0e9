#include "estimation/effect_test.hpp"

#include <algorithm>
#include <cmath>

#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

// The filter that it starts from has been misled for a few steps.
constexpr double kDistrust = 5;
// Shares of a control's effect that are lost.
constexpr double kAllButLost = 0.7;
constexpr double kMostlyThere = 0.4;
// In nats: by how much one of no loss and a whole loss has to be the more likely.
constexpr double kSure = 8;
constexpr double kGate = 5;

}  // namespace

bool EffectTestState::misfits() const {
  constexpr double kMostScale = 2;
  return outliers > 0 || *std::max_element(scales.begin(), scales.end()) > kMostScale;
}

EffectTest::EffectTest(Plant& plant)
    : plant_(plant),
      layout_(plant.layout()),
      first_load_(layout_.with_history()),
      first_loss_(first_load_ + layout_.m),
      acting_(layout_.m),
      point_(first_load_),
      errors_(std::max(plant.sensors().size(), layout_.states)),
      axis_(first_load_) {}

EffectTestState EffectTest::make_state() const {
  return {plant_.make_gaussian(2 * layout_.m), std::vector<double>(layout_.m), errors_};
}

void EffectTest::start(const Gaussian& belief, const double* acting, EffectTestState& state) const {
  const Loop& loop = plant_.loop();
  state.belief.assign_states(belief, first_load_);
  widen(loop.system.model().shape(), kDistrust, state.belief);
  for (int i = layout_.estimated(); i < first_load_; ++i) state.belief.scale_error(i, kDistrust);
  for (int j = 0; j < layout_.m; ++j) {
    const double range = loop.command_range(j);
    const double load = std::isfinite(range) ? range
                                             : std::max(30 * std::abs(acting[j]),
                                                        1e6 * loop.system.actuators().drift[j]);
    state.belief.add_column()[first_load_ + j] = load > 0 ? load : 1;
    state.belief.add_column()[first_loss_ + j] = 1;
  }
  state.belief.compress_with_extras();
  std::copy_n(acting, layout_.m, state.first_commands.data());
  state.age = state.outliers = 0;
  std::fill(state.scales.begin(), state.scales.end(), 1);
}

const double* EffectTest::disturbed(const double* acting, const EffectTestState& state) {
  const double* mean = state.belief.mean();
  for (int j = 0; j < layout_.m; ++j) {
    acting_[j] = acting[j] + mean[first_load_ + j] -
                 mean[first_loss_ + j] * (acting[j] - state.first_commands[j]);
  }
  return acting_.data();
}

void EffectTest::predict(const Excitation& given, EffectTestState& state) {
  Gaussian& belief = state.belief;
  plant_.predict({disturbed(given.acting, state), given.parameters, given.share}, belief);
  for (int at = 0; at < belief.rows(); ++at) {
    double* const error = belief.column(at);
    for (int j = 0; j < layout_.m; ++j) {
      const double push = error[first_load_ + j] -
                          error[first_loss_ + j] * (given.acting[j] - state.first_commands[j]);
      for (int i = 0; i < plant_.first_slow() && push != 0; ++i)
        error[i] += plant_.command_slope(i, j) * push;
    }
  }
  plant_.record({acting_.data(), given.parameters}, belief);
}

void EffectTest::update(const StepEvidence& evidence, EffectTestState& state) {
  Gaussian& belief = state.belief;
  Interval& interval = evidence.interval;
  for (int piece = 0; piece < interval.pieces(); ++piece) {
    if (piece > 0) belief.compress_with_extras();
    predict({interval.acting(piece), evidence.last_parameters, interval.share(piece)}, state);
  }
  plant_.allow_for_curvature(belief);
  std::copy_n(belief.mean(), point_.size(), point_.data());
  if (evidence.measurement) {
    Excitation given = evidence.given;
    given.acting = disturbed(given.acting, state);
    plant_.measure(given, belief.mean());
    difference(plant_.shape_of_readings(), evidence.measurement, plant_.expected(), errors_.data());
    for (int i = 0; i < plant_.sensors().size(); ++i) {
      const Verdict verdict = evidence.track->sensors[i].verdict;
      if (verdict == Verdict::kReject) continue;
      take({i, plant_.slope(i), plant_.prompt_slope(i), plant_.sigma(i)}, verdict == Verdict::kJump,
           state);
    }
  } else {
    const int n = layout_.states;
    difference(plant_.system().model().shape(), evidence.x, point_.data(), errors_.data());
    for (int i = 0; i < n; ++i) {
      const double variance = evidence.covariance ? evidence.covariance[i * (n + 1)] : 0;
      axis_[i] = 1;
      take({i, axis_.data(), axis_.data(), std::sqrt(std::max(variance, 0.0))}, false, state);
      axis_[i] = 0;
    }
  }
  plant_.normalize(point_.data(), belief);
  belief.compress_with_extras();
  ++state.age;
}

// What neither a load nor a loss explains is taken as a jump, and so says nothing of either.
void EffectTest::take(const Linearized& linearized, bool has_jumped, EffectTestState& state) {
  const auto& [reading, slope, prompt_slope, sigma] = linearized;
  Gaussian& belief = state.belief;
  double error = errors_[reading];
  double& scale = state.scales[reading];
  for (int j = 0; j < belief.size(); ++j) error -= slope[j] * (belief.mean()[j] - point_[j]);
  double variance = belief.variance_along(slope) + sigma * sigma;
  if (!std::isfinite(error + variance)) return;
  const double standardized = error / (scale * std::sqrt(variance));
  if (has_jumped || std::abs(standardized) > kGate) {
    state.outliers += has_jumped ? 0 : 1;
    open_for_jump(prompt_slope, error, layout_.states, belief);
    plant_.realign_history(belief);
    variance = belief.variance_along(slope) + sigma * sigma;
  } else if (variance > 1e-280) {
    scale = std::max(adapted(scale, standardized), 1.0);
  }
  if (variance > 1e-280) belief.condition(error, sigma, variance);
}

Effect EffectTest::effect_of(int control, const EffectTestState& state) const {
  const int at = first_loss_ + control;
  const double loss = state.belief.mean()[at];
  // Noise that is larger than the model's wanders further than its innovations show, and the
  // commands that chase it then look useless.
  const double scale = *std::max_element(state.scales.begin(), state.scales.end());
  const double variance = std::pow(scale, 4) * state.belief.variance(at);
  if (!(std::min(std::abs(loss - 0.5), 0.5) > kSure * variance)) return Effect::kUnknown;
  return loss > kAllButLost    ? Effect::kNone
         : loss < kMostlyThere ? Effect::kShown
                               : Effect::kUnknown;
}

}  // namespace d3roc::detail
