#include "d3roc/problem.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <string>
#include <utility>

#include "control/optimizer.hpp"
#include "model/matrices.hpp"
#include "model/sensors.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

using detail::require;
using detail::require_size;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kMaxRows = 1000;
constexpr int kMaxDelay = 1000;

void require_stages(const std::vector<double>& weights, int size, int horizon, const char* name) {
  const auto stages = static_cast<int>(weights.size()) / (size * size);
  require(stages == 1 || stages == horizon, std::string(name) + " has " + std::to_string(stages) +
                                                " stages, but the horizon is " +
                                                std::to_string(horizon));
}

void require_state(int state, int n) {
  require(state >= 0 && state < n, "a cost or a constraint names a state that the model lacks");
}

void validate(const StateLimit& term, int n, int /*m*/, int /*horizon*/) {
  require_state(term.state, n);
  require(term.lower <= term.upper && term.lower < kInfinity && term.upper > -kInfinity,
          "a state's lower limit must not be above its upper one");
}

void validate(const Obstacle& term, int n, int /*m*/, int horizon) {
  for (const int state : term.states) require_state(state, n);
  const std::size_t size = term.states.size();
  require(size > 0 && static_cast<int>(size) <= n, "an obstacle has too many coordinates, or none");
  require_size(term.center, term.center.size() > size ? size * (horizon + 1) : size, "center");
  detail::require_positive(term.radius, "radius");
}

void validate(const TapeConstraint& term, int n, int m, int /*horizon*/) {
  require(term.rows > 0 && term.rows <= kMaxRows, "a constraint must have 1 to 1000 rows");
  const std::vector<int> inputs{n, m, term.parameters.size(), term.rows};
  term.value.require_sizes(inputs, {term.rows}, "a constraint");
  term.jacobian.require_sizes(inputs, {term.rows * (n + m)}, "a constraint's Jacobian");
  term.curvature.require_sizes(inputs, {(n + m) * (n + m)}, "a constraint's Hessian");
}

void complete(Cost& cost, int n, int m, int horizon) {
  for (QuadraticCost& term : cost.quadratics) {
    term.validate(n, m);
    require_stages(term.q, n, horizon, "Q");
    require_stages(term.r, m, horizon, "R");
    term.goal.resize(n);
    term.u_ref.resize(m);
  }
  for (const StateLimit& term : cost.limits) {
    validate(term, n, m, horizon);
    detail::require_positive(term.weight, "weight");
  }
  for (const Obstacle& term : cost.obstacles) {
    validate(term, n, m, horizon);
    detail::require_positive(term.weight, "weight");
  }
  for (const ChangeCost& term : cost.changes) {
    require_size(term.weights, static_cast<std::size_t>(m) * m, "ChangeCost's weights");
    detail::require_convex(term.weights, m, false, "ChangeCost's weights");
  }
  for (const TapeCost& term : cost.tapes) {
    require_size(term.goal, n, "goal");
    const auto require_pair = [&](const Tape& value, const Tape& expansion, const char* name) {
      if (value.empty()) return;
      std::vector<int> inputs{n, m, n, m, term.parameters.size()};
      inputs.resize(std::clamp(value.inputs(), 3, 5));
      value.require_sizes(inputs, {1}, name);
      expansion.require_sizes(inputs, {n + m, (n + m) * (n + m)}, name);
    };
    require_pair(term.stage, term.stage_expansion, "the stage cost");
    require_pair(term.terminal, term.terminal_expansion, "the terminal cost");
  }
}

Parameters collect_parameters(const Problem& problem) {
  Parameters all;
  const auto append = [&](const Parameters& some) {
    require_size(some.values, some.names.size(), "parameters");
    all.names.insert(all.names.end(), some.names.begin(), some.names.end());
    all.values.insert(all.values.end(), some.values.begin(), some.values.end());
  };
  if (const auto* taped = dynamic_cast<const TapeModel*>(&problem.model())) {
    append(taped->tapes().parameters);
  }
  for (const TapeCost& term : problem.cost().tapes) append(term.parameters);
  for (const Constraint& constraint : problem.constraints()) {
    if (const auto* term = std::get_if<TapeConstraint>(&constraint.term)) append(term->parameters);
  }
  return all;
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

void require_room(const Problem& problem) {
  detail::require_memory(detail::workspace_bytes(problem),
                         "a horizon of " + std::to_string(problem.horizon()) + " with " +
                             std::to_string(problem.states()) + " states and " +
                             std::to_string(problem.controls()) + " controls");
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
                 int horizon, std::vector<double> u_min, std::vector<double> u_max,
                 ProblemOptions options)
    : model_(std::move(model)),
      cost_(std::move(cost)),
      noise_(std::move(noise)),
      horizon_(horizon),
      u_min_(std::move(u_min)),
      u_max_(std::move(u_max)),
      options_(std::move(options)) {
  require(model_ && noise_, "model and noise must not be null");
  require(horizon >= 1, "horizon must be at least 1");
  require(delay_steps() >= 0 && delay_steps() < horizon && delay_steps() <= kMaxDelay,
          "delay_steps must be less than the horizon, and from 0 to 1000");
  complete(cost_, states(), controls(), horizon);
  for (const Constraint& constraint : constraints()) {
    std::visit([&](const auto& term) { validate(term, states(), controls(), horizon); },
               constraint.term);
    require(constraint.probability == 0 ||
                (constraint.probability >= 0.5 && constraint.probability < 1),
            "probability must be at least 0.5 and below 1");
  }
  parameters_ = collect_parameters(*this);
  detail::complete(actuators_, controls());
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
  if (options_.du_max.empty()) options_.du_max.assign(m, kInfinity);
  require(du_max().size() == m, "du_max needs one entry a control");
  for (const double limit : du_max()) {
    require(limit > 0, "du_max must be positive");
    has_rate_limits_ = has_rate_limits_ || limit < kInfinity;
  }
  require_room(*this);
}

Problem Problem::with_sensors(Sensors sensors) const {
  Problem problem = *this;
  detail::complete(sensors, *model_);
  problem.sensors_ = std::move(sensors);
  require_room(problem);
  return problem;
}

Problem Problem::with_actuators(Actuators actuators) const {
  Problem problem = *this;
  detail::complete(actuators, controls());
  problem.actuators_ = std::move(actuators);
  require_room(problem);
  return problem;
}

int Problem::commands() const {
  return std::max(delay_steps(), has_rate_limits_ || !cost_.changes.empty() ? 1 : 0);
}

}  // namespace d3roc
