#include "d3roc/problem.hpp"

#include <cmath>
#include <limits>
#include <string>
#include <utility>

#include "control/optimizer.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

using detail::require;
using detail::require_size;

constexpr double kInfinity = std::numeric_limits<double>::infinity();

void require_stages(const std::vector<double>& weights, int size, int horizon, const char* name) {
  const auto stages = static_cast<int>(weights.size()) / (size * size);
  require(stages == 1 || stages == horizon, std::string(name) + " has " + std::to_string(stages) +
                                                " stages, but the horizon is " +
                                                std::to_string(horizon));
}

void complete(Cost& cost, int n, int m, int horizon) {
  const auto require_state = [&](int state) {
    require(state >= 0 && state < n, "the cost names a state that the model does not have");
  };
  for (QuadraticCost& term : cost.quadratics) {
    term.validate(n, m);
    require_stages(term.q, n, horizon, "Q");
    require_stages(term.r, m, horizon, "R");
    term.goal.resize(n);
    term.u_ref.resize(m);
  }
  for (const StateLimit& term : cost.limits) {
    require_state(term.state);
    require(term.lower <= term.upper, "a state's lower limit must not be above its upper one");
    detail::require_positive(term.weight, "weight");
  }
  for (const Obstacle& term : cost.obstacles) {
    for (const int state : term.states) require_state(state);
    require(static_cast<int>(term.states.size()) <= n, "an obstacle has too many coordinates");
    require_size(term.center, term.states.size(), "center");
    detail::require_positive(term.radius, "radius");
    detail::require_positive(term.weight, "weight");
  }
  for (const TapeCost& term : cost.tapes) {
    require_size(term.goal, n, "goal");
    const auto require_pair = [&](const Tape& value, const Tape& expansion, const char* name) {
      if (value.empty()) return;
      std::vector<int> inputs{n, m, n};
      if (value.inputs() == 4) inputs.push_back(m);
      value.require_sizes(inputs, {1}, name);
      expansion.require_sizes(inputs, {n + m, (n + m) * (n + m)}, name);
    };
    require_pair(term.stage, term.stage_expansion, "the stage cost");
    require_pair(term.terminal, term.terminal_expansion, "the terminal cost");
  }
}

void require_fit(const Noise& noise, const Model& model) {
  const ModelShape& shape = model.shape();
  require(noise.size() == model.noise_size(), "noise has " + std::to_string(noise.size()) +
                                                  " components, but the model needs " +
                                                  std::to_string(model.noise_size()));
  const NoiseLabels& labels = noise.labels();
  require(noise.input_extent() <= shape.states + shape.controls &&
              (labels.states == 0 || labels.states == shape.states) &&
              (labels.controls == 0 || labels.controls == shape.controls),
          "noise was learned for a model with other state or control sizes");
  require(labels.frame.empty() || (labels.frame == "world") == (shape.noise_map_columns == 0),
          "noise was learned in the " + labels.frame +
              " frame, which is not the model's; give the model the same noise_frame or noise_map");
}

}  // namespace

void QuadraticCost::validate(int states, int controls) const {
  detail::require_convex(q, states, false, "Q");
  detail::require_convex(r, controls, true, "R");
  require_size(qf, static_cast<std::size_t>(states) * states, "Qf");
  detail::require_convex(qf, states, false, "Qf");
  if (!goal.empty()) require_size(goal, states, "goal");
  if (!u_ref.empty()) require_size(u_ref, controls, "u_ref");
}

Problem::Problem(std::shared_ptr<const Model> model, Cost cost, std::shared_ptr<const Noise> noise,
                 int horizon, std::vector<double> u_min, std::vector<double> u_max)
    : model_(std::move(model)),
      cost_(std::move(cost)),
      noise_(std::move(noise)),
      horizon_(horizon),
      u_min_(std::move(u_min)),
      u_max_(std::move(u_max)) {
  require(model_ && noise_, "model and noise must not be null");
  require(horizon >= 1, "horizon must be at least 1");
  detail::require_memory(detail::workspace_bytes(*this),
                         "a horizon of " + std::to_string(horizon) + " with " +
                             std::to_string(states()) + " states and " +
                             std::to_string(controls()) + " controls");
  complete(cost_, states(), controls(), horizon);
  require_fit(*noise_, *model_);

  const auto m = static_cast<std::size_t>(controls());
  if (u_min_.empty()) u_min_.assign(m, -kInfinity);
  if (u_max_.empty()) u_max_.assign(m, kInfinity);
  require(u_min_.size() == m && u_max_.size() == m, "u_min and u_max need one entry a control");
  for (std::size_t i = 0; i < m; ++i) {
    require(u_min_[i] < kInfinity, "u_min must be a number or minus infinity");
    require(u_max_[i] > -kInfinity, "u_max must be a number or infinity");
    require(u_min_[i] <= u_max_[i], "u_min is above u_max for control " + std::to_string(i));
    has_limits_ = has_limits_ || std::isfinite(u_min_[i]) || std::isfinite(u_max_[i]);
  }
}

}  // namespace d3roc
