#include "estimation/estimator.hpp"

#include <algorithm>
#include <cmath>

#include "estimation/conditions.hpp"
#include "estimation/memory_filter.hpp"
#include "kernels/model/geometry.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

// The noise's size is a running mean of squared innovations, over about the last twenty steps.
constexpr double kAdaptationRate = 0.05;
// Of the present variance: the most that one wild measurement counts for.
constexpr double kLargestSquare = 25;
// Of the fitted deviation. Without a floor, a quiet stretch would make the next bump a catastrophe.
constexpr double kSmallestScale = 0.5;
constexpr double kLargestScale = 1e3;

double adapted(double scale, double standardized) {
  const double square = std::min(standardized * standardized, kLargestSquare);
  return std::clamp(scale * std::sqrt(1 + kAdaptationRate * (square - 1)), kSmallestScale,
                    kLargestScale);
}

}  // namespace

StateEstimator::StateEstimator(const Problem& problem, bool adapts)
    : problem_(problem),
      layout_(problem),
      adapts_(adapts),
      usual_(usual_conditions(problem)),
      last_{EstimatorState::Known::kNothing,
            {std::vector<double>(layout_.states), usual_},
            std::vector<double>(layout_.m)},
      now_(last_.belief),
      dynamics_(problem.model(), layout_),
      channels_(problem.noise()),
      residual_(problem.model()),
      z_(layout_.n + layout_.m),
      next_(layout_.n),
      mean_(layout_.c),
      variance_(layout_.c),
      slopes_(channels_.slope_count()) {}

const Belief& StateEstimator::update(const StepInputs& inputs) {
  using Known = EstimatorState::Known;
  require(inputs.x != nullptr, "x must not be null");
  if (inputs.applied) require_finite(inputs.applied, layout_.m, "applied");
  copy_finite(inputs.x, now_.x, "x");
  Conditions& conditions = now_.conditions;
  conditions = last_.known == Known::kAll ? last_.belief.conditions : usual_;
  if (!copy_finite(inputs.parameters, conditions.parameters, "parameters"))
    conditions.parameters = usual_.parameters;
  if (last_.known == Known::kNothing) {
    assume_commands(problem_, inputs.applied, conditions.commands);
  } else {
    shift_commands(inputs.applied ? inputs.applied : last_.command.data());
  }
  if (last_.known == Known::kAll && (problem_.noise().has_memory() || adapts_)) learn_noise();
  return now_;
}

void StateEstimator::commit(const double* command) {
  last_.known = EstimatorState::Known::kAll;
  std::swap(last_.belief, now_);
  std::copy_n(command, layout_.m, last_.command.data());
}

void StateEstimator::reset(bool keeps_commands) {
  using Known = EstimatorState::Known;
  last_.known = std::min(last_.known, keeps_commands ? Known::kCommands : Known::kNothing);
}

void StateEstimator::restore(const EstimatorState& state) {
  require_size(state.belief.x, last_.belief.x.size(), "the estimator's x");
  require_size(state.command, last_.command.size(), "the estimator's command");
  last_.known = state.known;
  last_.belief.x = state.belief.x;
  last_.command = state.command;
  take_over(state.belief.conditions, last_.belief.conditions);
}

void StateEstimator::restore(const Plan& plan) {
  if (!plan.ok) return reset(false);
  std::copy_n(plan.x.data(), layout_.states, now_.x.data());
  now_.conditions = plan.conditions;
  commit(plan.u.data());
}

void StateEstimator::take_over_from(const StateEstimator& other) {
  restore(other.last_);
  Conditions& conditions = last_.belief.conditions;
  if (problem_.parameters().names != other.problem_.parameters().names)
    conditions.parameters = usual_.parameters;
  if (!adapts_) conditions.noise_scale = usual_.noise_scale;
  for (int j = 0; j < layout_.c; ++j) {
    const auto remembers = [&](const Problem& each) {
      return each.noise().channels()[j].memory.kappa != 0;
    };
    if (remembers(problem_) && remembers(other.problem_)) continue;
    conditions.disturbance[j] = 0;
    conditions.uncertainty[j] = usual_.uncertainty[j];
  }
}

void StateEstimator::shift_commands(const double* applied) {
  const std::vector<double>& sent = last_.belief.conditions.commands;
  std::copy(last_.belief.x.begin(), last_.belief.x.end(), z_.begin());
  std::copy(sent.begin(), sent.end(), z_.begin() + layout_.states);
  std::copy_n(applied, layout_.m, z_.begin() + layout_.n);
  std::copy_n(z_.begin() + layout_.states + layout_.m, sent.size(),
              now_.conditions.commands.begin());
}

void StateEstimator::learn_noise() {
  const Noise& noise = problem_.noise();
  Conditions& now = now_.conditions;
  dynamics_.set_parameters(last_.belief.conditions.parameters.data());
  const double* const found = find_noise();
  channels_.evaluate(dynamics_.model_point(z_.data()), 1, 0,
                     {variance_.data(), slopes_.data(), mean_.data(), slopes_.data()});
  for (int j = 0; j < layout_.c; ++j) {
    const double residual = found[j] - mean_[j];
    const double deviation =
        now.noise_scale[j] * std::sqrt(variance_[j] * noise.mixing()[j * (layout_.c + 1)]);
    if (!std::isfinite(residual) || !(deviation > 0)) continue;
    MemoryFilter filter{now.disturbance[j], now.uncertainty[j], now.innovation[j]};
    const double innovation = filter.observe(noise.channels()[j].memory, residual, deviation);
    now.disturbance[j] = noise.channels()[j].memory.kappa != 0 ? filter.estimate : 0;
    now.uncertainty[j] = filter.uncertainty;
    now.innovation[j] = filter.innovation;
    if (adapts_) now.noise_scale[j] = adapted(now.noise_scale[j], innovation / deviation);
  }
}

double* StateEstimator::find_noise() {
  dynamics_.step<baseline::kDynamic>(z_.data(), 0, next_.data());
  std::copy_n(next_.data(), layout_.states, residual_.predicted());
  if (residual_.map()) {
    std::fill_n(residual_.map(), layout_.states * layout_.c, 0.0);
    dynamics_.noise_map(dynamics_.model_point(z_.data()), 0, residual_.map());
    return residual_.explain(now_.x.data());
  }
  double* const noise = residual_.explain(now_.x.data());
  // When a quaternion is reported as its negative, so is all noise on it from now on.
  for (const auto& quaternion : problem_.model().shape().quaternions) {
    if (baseline::hemisphere(quaternion, now_.x.data(), next_.data()) > 0) continue;
    for (const int i : quaternion) {
      noise[i] = -noise[i];
      now_.conditions.disturbance[i] = -now_.conditions.disturbance[i];
    }
  }
  return noise;
}

}  // namespace d3roc::detail
