#include "d3roc/problem.hpp"

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

#include "control/combined_targets.hpp"
#include "control/optimizer.hpp"
#include "model/matrices.hpp"
#include "support/checks.hpp"
#include "support/numbers.hpp"

namespace d3roc {
namespace {

using detail::require;
using detail::require_size;

using detail::kInfinity;
constexpr double kLeastRisk = 1e-14;

Parameters collect_parameters(const Problem& problem) {
  Parameters all = problem.model().step_parameters();
  const auto append = [&](const Parameters& some) {
    all.names.insert(all.names.end(), some.names.begin(), some.names.end());
    all.values.insert(all.values.end(), some.values.begin(), some.values.end());
  };
  for (const TapeCost& cost : problem.tape_costs()) append(cost.parameters);
  for (const Term& term : problem.cost_terms()) append(term.parameters());
  for (const Term& term : problem.constraint_terms()) append(term.parameters());
  return all;
}

std::vector<double> shared_values(const Parameters& own, const Parameters& shared) {
  std::vector<double> values = own.values;
  for (std::size_t i = 0; i < values.size(); ++i) {
    const auto found = std::find(shared.names.begin(), shared.names.end(), own.names[i]);
    if (found != shared.names.end()) values[i] = shared.values[found - shared.names.begin()];
  }
  return values;
}

void require_stages(const std::vector<double>& weights, int size, int horizon, const char* name) {
  const auto stages = static_cast<int>(weights.size()) / (size * size);
  require(stages == 1 || stages == horizon, std::string(name) + " has " + std::to_string(stages) +
                                                " stages, but the horizon is " +
                                                std::to_string(horizon));
}

void require_fit(const TapeCost& cost, int n, int m) {
  require_size(cost.goal, n, "goal");
  require_size(cost.parameters.values, cost.parameters.names.size(), "parameters");
  const auto require_pair = [&](const Tape& value, const Tape& expansion, const char* name) {
    if (value.empty()) return;
    std::vector<int> inputs{n, m, n, m, cost.parameters.size()};
    inputs.resize(std::clamp(value.inputs(), 3, 5));
    value.require_sizes(inputs, {1}, name);
    expansion.require_sizes(inputs, {n + m, (n + m) * (n + m)}, name);
  };
  require_pair(cost.stage, cost.stage_expansion, "the stage cost");
  require_pair(cost.terminal, cost.terminal_expansion, "the terminal cost");
}

}  // namespace

Problem::Problem(System system, int horizon) : system_(std::move(system)), horizon_(horizon) {
  const std::vector<double> lowest(controls(), -kInfinity);
  const std::vector<double> highest(controls(), kInfinity);
  own_limits_ = {lowest, highest, lowest, highest};
  require(horizon >= 1, "horizon must be at least 1");
  finish();
}

Problem Problem::for_system(System system, int horizon) { return {std::move(system), horizon}; }

void Problem::combine_limits() {
  limits_ = own_limits_;
  has_limits_ = has_rate_limits_ = false;
  auto& [low, high, fall, rise] = limits_;
  for (int j = 0; j < controls(); ++j) {
    low[j] = std::max(low[j], system_.lower_saturation()[j]);
    high[j] = std::min(high[j], system_.upper_saturation()[j]);
    require(low[j] <= high[j],
            "u_min and u_max lie outside the saturation of control " + std::to_string(j));
    fall[j] = std::max(fall[j], -system_.rate_limits()[j]);
    rise[j] = std::min(rise[j], system_.rate_limits()[j]);
    has_limits_ = has_limits_ || std::isfinite(low[j]) || std::isfinite(high[j]);
    has_rate_limits_ = has_rate_limits_ || std::isfinite(fall[j]) || std::isfinite(rise[j]);
  }
}

void Problem::finish() {
  combine_limits();
  require(delay_steps() < horizon_,
          "delay_steps must be less than the horizon, and from 0 to 1000");
  for (QuadraticCost& cost : quadratic_costs_) {
    if (has_riccati_terminal_cost_) cost.qf.assign(cost.qf.size(), 0);
  }
  require(!has_riccati_terminal_cost_ || !quadratic_costs_.empty(),
          "a Riccati terminal cost needs a QuadraticCost");
  require(!has_steady_u_ref_ || !quadratic_costs_.empty(), "a steady u_ref needs a QuadraticCost");
  chance_rows_ = 0;
  for (const Term& term : constraint_terms_)
    chance_rows_ += term.probability() > 0 ? term.function().rows() : 0;
  for (int i = 0; i < static_cast<int>(constraint_terms_.size()) && probability_steps_ > 0; ++i) {
    require(step_probability(i) < 1 - kLeastRisk,
            "probability and probability_steps leave a step too little risk to compute with: "
            "lower one of them");
  }
  parameters_ = collect_parameters(*this);
  goal_ = detail::combined_goal(*this);
  u_ref_ = detail::combined_u_ref(*this);
  released_terms_ = std::make_shared<detail::ReleasedTerms>();
  detail::require_memory(detail::workspace_bytes(*this),
                         "a horizon of " + std::to_string(horizon_) + " with " +
                             std::to_string(states()) + " states and " +
                             std::to_string(controls()) + " controls");
}

template <class Change>
Problem Problem::changed(Change change) const {
  Problem copy = *this;
  change(copy);
  copy.finish();
  return copy;
}

Problem Problem::with_system(System system) const {
  require(system.states() == states() && system.controls() == controls(),
          "system must have the problem's state and control sizes");
  return changed([&](Problem& own) { own.system_ = std::move(system); });
}

Problem Problem::with_quadratic_costs(std::vector<QuadraticCost> costs) const {
  for (QuadraticCost& cost : costs) {
    cost.validate(states(), controls());
    require_stages(cost.q, states(), horizon_, "Q");
    require_stages(cost.r, controls(), horizon_, "R");
    cost.goal.resize(states());
    cost.u_ref.resize(controls());
  }
  return changed([&](Problem& own) { own.quadratic_costs_ = std::move(costs); });
}

Problem Problem::with_tape_costs(std::vector<TapeCost> costs) const {
  for (const TapeCost& cost : costs) require_fit(cost, states(), controls());
  return changed([&](Problem& own) { own.tape_costs_ = std::move(costs); });
}

Problem Problem::with_change_costs(std::vector<ChangeCost> costs) const {
  for (const ChangeCost& cost : costs) {
    require_size(cost.weights, std::size_t{1} * controls() * controls(), "ChangeCost's weights");
    detail::require_convex(cost.weights, controls(), false, "ChangeCost's weights");
  }
  return changed([&](Problem& own) { own.change_costs_ = std::move(costs); });
}

Problem Problem::with_terms(std::vector<Term> terms) const {
  for (const Term& term : terms) {
    for (const int input : term.function().inputs())
      require(input >= 0 && input < states() + controls(),
              "a function's inputs must be positions in the model's (x, u)");
    term.function().check_horizon(horizon_);
  }
  return changed([&](Problem& own) {
    own.cost_terms_.clear();
    own.constraint_terms_.clear();
    for (Term& term : terms)
      (term.is_constraint() ? own.constraint_terms_ : own.cost_terms_).push_back(std::move(term));
  });
}

Problem Problem::with_limits(std::vector<double> u_min, std::vector<double> u_max) const {
  const auto m = static_cast<std::size_t>(controls());
  if (u_min.empty()) u_min.assign(m, -kInfinity);
  if (u_max.empty()) u_max.assign(m, kInfinity);
  require(u_min.size() == m && u_max.size() == m, "u_min and u_max need one entry a control");
  for (std::size_t i = 0; i < m; ++i) {
    require(u_min[i] < kInfinity, "u_min must be a number or minus infinity");
    require(u_max[i] > -kInfinity, "u_max must be a number or infinity");
    require(u_min[i] <= u_max[i], "u_min is above u_max for control " + std::to_string(i));
  }
  return changed([&](Problem& own) {
    own.own_limits_.u_min = std::move(u_min);
    own.own_limits_.u_max = std::move(u_max);
  });
}

Problem Problem::with_rate_limits(std::vector<double> du_min, std::vector<double> du_max) const {
  const auto m = static_cast<std::size_t>(controls());
  if (du_max.empty()) du_max.assign(m, kInfinity);
  require(du_max.size() == m, "du_max needs one entry a control");
  for (std::size_t i = 0, given = du_min.size(); i < m && given == 0; ++i) {
    require(du_max[i] > 0, "du_max must be positive");
    du_min.push_back(-du_max[i]);
  }
  require(du_min.size() == m, "du_min needs one entry a control");
  for (std::size_t i = 0; i < m; ++i) {
    require(du_min[i] <= 0 && du_max[i] >= 0 && du_min[i] < du_max[i],
            "du_min and du_max must allow a command to stay and to change: du_min is the greatest "
            "fall, as a negative number");
  }
  return changed([&](Problem& own) {
    own.own_limits_.du_min = std::move(du_min);
    own.own_limits_.du_max = std::move(du_max);
  });
}

Problem Problem::with_riccati_terminal_cost() const {
  return changed([](Problem& own) { own.has_riccati_terminal_cost_ = true; });
}

Problem Problem::with_steady_u_ref() const {
  return changed([](Problem& own) { own.has_steady_u_ref_ = true; });
}

Problem Problem::with_probability_steps(int steps) const {
  require(steps >= 0, "probability_steps must not be negative");
  return changed([&](Problem& own) { own.probability_steps_ = steps; });
}

// Boole's inequality holds however the breaches depend on each other.
double Problem::step_probability(int constraint) const {
  const double probability = constraint_terms_.at(constraint).probability();
  if (probability == 0 || probability_steps_ == 0 || chance_rows_ == 0) return probability;
  return 1 - (1 - probability) / probability_steps_ / chance_rows_;
}

Problem Problem::with_shared_values(const Parameters& values) const {
  require_size(values.values, values.names.size(), "values");
  return changed([&](Problem& own) {
    for (TapeCost& cost : own.tape_costs_)
      cost.parameters.values = shared_values(cost.parameters, values);
    for (std::vector<Term>* terms : {&own.cost_terms_, &own.constraint_terms_}) {
      for (Term& term : *terms)
        term = term.with_parameter_values(shared_values(term.parameters(), values));
    }
  });
}

int Problem::commands() const { return detail::loop_of(*this).commands(); }

}  // namespace d3roc
