#include "d3roc/problem.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <string>
#include <utility>

#include "boundary/integrator.hpp"
#include "boundary/requirements.hpp"
#include "control/optimizer.hpp"
#include "control/terms.hpp"
#include "model/matrices.hpp"
#include "model/sensors.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

using detail::require;
using detail::require_size;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kMaxDelay = 1000;

Parameters collect_parameters(const Problem& problem) {
  Parameters all;
  const auto append = [&](const Parameters& some) {
    require_size(some.values, some.names.size(), "parameters");
    all.names.insert(all.names.end(), some.names.begin(), some.names.end());
    all.values.insert(all.values.end(), some.values.begin(), some.values.end());
  };
  const auto append_limit = [&](const StageLimit& limit) {
    if (!limit.lower_name.empty()) append({{limit.lower_name}, limit.lower});
    if (!limit.upper_name.empty()) append({{limit.upper_name}, limit.upper});
  };
  if (const auto* tapes = detail::tapes_of(problem.model())) append(tapes->parameters);
  for (const TapeCost& term : problem.cost().tapes) append(term.parameters);
  for (const StageLimit& term : problem.region_costs().limits) append_limit(term);
  for (const Requirement& each : problem.requirements()) {
    if (const TapeConstraint* tape = detail::tape_of(each)) append(tape->parameters);
    if (const auto* limit = std::get_if<StageLimit>(&each.term)) append_limit(*limit);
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

template <class Change>
Problem changed(Problem problem, Change change) {
  change(problem);
  require_room(problem);
  return problem;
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
  set_delays(std::vector<int>(controls(), delay_steps()));
  detail::complete(cost_, states(), controls(), horizon);
  std::vector<Requirement> requirements;
  for (const Constraint& each : constraints()) {
    std::visit([&](const auto& term) { requirements.push_back({term, each.probability}); },
               each.term);
  }
  set_requirements(std::move(requirements));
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
  set_rate_limits({}, options_.du_max);
  require_room(*this);
}

void Problem::set_requirements(std::vector<Requirement> requirements) {
  requirements_ = std::move(requirements);
  options_.constraints.clear();
  for (Requirement& each : requirements_) {
    detail::complete(each, states(), controls(), horizon_);
    const auto keep = [&](const auto& term) {
      if constexpr (std::is_constructible_v<decltype(Constraint::term), decltype(term)>)
        options_.constraints.push_back({term, each.probability});
    };
    std::visit(keep, each.term);
  }
  parameters_ = collect_parameters(*this);
}

void Problem::set_rate_limits(std::vector<double> du_min, std::vector<double> du_max) {
  const auto m = static_cast<std::size_t>(controls());
  if (du_max.empty()) du_max.assign(m, kInfinity);
  require(du_max.size() == m, "du_max needs one entry a control");
  for (std::size_t i = 0, given = du_min.size(); i < m && given == 0; ++i) {
    require(du_max[i] > 0, "du_max must be positive");
    du_min.push_back(-du_max[i]);
  }
  require(du_min.size() == m, "du_min needs one entry a control");
  has_rate_limits_ = false;
  for (std::size_t i = 0; i < m; ++i) {
    require(du_min[i] <= 0 && du_max[i] >= 0 && du_min[i] < du_max[i],
            "du_min and du_max must allow a command to stay and to change: du_min is the greatest "
            "fall, as a negative number");
    has_rate_limits_ = has_rate_limits_ || std::isfinite(du_min[i]) || std::isfinite(du_max[i]);
  }
  du_min_ = std::move(du_min);
  options_.du_max = std::move(du_max);
}

void Problem::set_delays(std::vector<int> delays) {
  require(static_cast<int>(delays.size()) == controls(), "delay_steps needs one entry a control");
  for (const int delay : delays) {
    require(delay >= 0 && delay < horizon_ && delay <= kMaxDelay,
            "delay_steps must be less than the horizon, and from 0 to 1000");
  }
  options_.delay_steps = *std::max_element(delays.begin(), delays.end());
  delays_ = std::move(delays);
}

Problem Problem::with_requirements(std::vector<Requirement> requirements) const {
  return changed(*this, [&](Problem& own) { own.set_requirements(std::move(requirements)); });
}

Problem Problem::with_region_costs(RegionCosts costs) const {
  detail::complete(costs, states(), controls(), horizon_);
  return changed(*this, [&](Problem& own) {
    own.region_costs_ = std::move(costs);
    own.parameters_ = collect_parameters(own);
  });
}

Problem Problem::with_rate_limits(std::vector<double> du_min, std::vector<double> du_max) const {
  return changed(*this,
                 [&](Problem& own) { own.set_rate_limits(std::move(du_min), std::move(du_max)); });
}

Problem Problem::with_delays(std::vector<int> delays) const {
  return changed(*this, [&](Problem& own) { own.set_delays(std::move(delays)); });
}

Problem Problem::with_varying(std::vector<Varying> parameters) const {
  detail::validate(parameters, *model_);
  return changed(*this, [&](Problem& own) { own.varying_ = std::move(parameters); });
}

Problem Problem::with_sensors(Sensors sensors) const {
  detail::complete(sensors, *model_);
  return changed(*this, [&](Problem& own) { own.sensors_ = std::move(sensors); });
}

Problem Problem::with_actuators(Actuators actuators) const {
  detail::complete(actuators, controls());
  return changed(*this, [&](Problem& own) { own.actuators_ = std::move(actuators); });
}

Problem Problem::with_riccati_terminal_cost() const {
  require(!cost_.quadratics.empty(), "a Riccati terminal cost needs a QuadraticCost");
  return changed(*this, [](Problem& own) {
    own.has_riccati_terminal_cost_ = true;
    for (QuadraticCost& term : own.cost_.quadratics) term.qf.assign(term.qf.size(), 0);
  });
}

Problem Problem::with_steady_u_ref() const {
  require(!cost_.quadratics.empty(), "a steady u_ref needs a QuadraticCost");
  return changed(*this, [](Problem& own) { own.has_steady_u_ref_ = true; });
}

int Problem::commands() const {
  return std::max(delay_steps(), has_rate_limits_ || !cost_.changes.empty() ? 1 : 0);
}

}  // namespace d3roc
