#include "control/terms.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <string>

#include "model/matrices.hpp"
#include "model/outline.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kMaxRows = 1000;

void require_stages(const std::vector<double>& weights, int size, int horizon, const char* name) {
  const auto stages = static_cast<int>(weights.size()) / (size * size);
  require(stages == 1 || stages == horizon, std::string(name) + " has " + std::to_string(stages) +
                                                " stages, but the horizon is " +
                                                std::to_string(horizon));
}

void require_state(int state, int n) {
  require(state >= 0 && state < n, "a cost or a constraint names a state that the model lacks");
}

void complete(const StateLimit& term, int n, int /*m*/, int /*horizon*/) {
  require_state(term.state, n);
  require(term.lower <= term.upper && term.lower < kInfinity && term.upper > -kInfinity,
          "a state's lower limit must not be above its upper one");
}

void complete(const Obstacle& term, int n, int /*m*/, int horizon) {
  for (const int state : term.states) require_state(state, n);
  const std::size_t size = term.states.size();
  require(size > 0 && static_cast<int>(size) <= n, "an obstacle has too many coordinates, or none");
  require_size(term.center, term.center.size() > size ? size * (horizon + 1) : size, "center");
  require_positive(term.radius, "radius");
}

void complete(const TapeConstraint& term, int n, int m, int /*horizon*/) {
  require(term.rows > 0 && term.rows <= kMaxRows, "a constraint must have 1 to 1000 rows");
  const std::vector<int> inputs{n, m, term.parameters.size(), term.rows};
  term.value.require_sizes(inputs, {term.rows}, "a constraint");
  term.jacobian.require_sizes(inputs, {term.rows * (n + m)}, "a constraint's Jacobian");
  term.curvature.require_sizes(inputs, {(n + m) * (n + m)}, "a constraint's Hessian");
}

void complete(const Equality& term, int n, int m, int horizon) { complete(term.h, n, m, horizon); }

void complete(const StageLimit& term, int n, int m, int horizon) {
  const auto stages = static_cast<std::size_t>(horizon);
  for (const auto& [side, name] :
       {std::pair{&term.lower, &term.lower_name}, std::pair{&term.upper, &term.upper_name}}) {
    require(side->size() == 1 || side->size() == stages || side->size() == stages + 1,
            "a state's limits need one row, or " + std::to_string(horizon + 1) +
                ": one for each stage and for the end");
    require(name->empty() || (side->size() == 1 && std::isfinite(side->front())),
            "a limit with a name needs one finite value");
  }
  for (std::size_t t = 0; t <= stages; ++t) {
    complete(StateLimit{term.state, term.lower[std::min(t, term.lower.size() - 1)],
                        term.upper[std::min(t, term.upper.size() - 1)]},
             n, m, horizon);
  }
}

void complete(Polygon& term, int n, int /*m*/, int horizon) {
  if (term.footprint.empty()) term.footprint.resize(3);
  require(term.footprint.size() % 3 == 0 && term.footprint.size() <= std::size_t{3} * kMaxRows,
          "a footprint needs three numbers for each of at most 1000 circles");
  require_finite(term.footprint.data(), term.footprint.size(), "footprint");
  bool turns = false;
  for (std::size_t at = 0; at < term.footprint.size(); at += 3) {
    turns = turns || term.footprint[at] != 0 || term.footprint[at + 1] != 0;
    require(term.footprint[at + 2] >= 0, "a footprint's radii must not be negative");
  }
  std::vector<int> states = term.states;
  std::sort(states.begin(), states.end());
  require((states.size() == 3 || (states.size() == 2 && !turns)) &&
              std::adjacent_find(states.begin(), states.end()) == states.end(),
          "a polygon needs two states for the position, and a third for a footprint's heading");
  for (const int state : states) require_state(state, n);
  require(term.radius >= 0 && term.radius < kInfinity, "radius must be finite and not negative");
  require(term.corner_count == 1 || term.corner_count >= 3, "a polygon needs at least 3 corners");
  const std::size_t size = std::size_t{2} * term.corner_count;
  require_size(term.corners, term.corners.size() > size ? size * (horizon + 1) : size, "polygon");
  orient_outlines(term.corners, term.corner_count);
}

template <class Term>
void complete_costs(std::vector<Term>& terms, int n, int m, int horizon) {
  for (Term& term : terms) {
    complete(term, n, m, horizon);
    require_positive(term.weight, "weight");
  }
}

}  // namespace

void complete(RegionCosts& costs, int n, int m, int horizon) {
  complete_costs(costs.limits, n, m, horizon);
  complete_costs(costs.polygons, n, m, horizon);
}

void complete(Requirement& requirement, int n, int m, int horizon) {
  std::visit([&](auto& term) { complete(term, n, m, horizon); }, requirement.term);
  const double probability = requirement.probability;
  require(probability == 0 || (probability >= 0.5 && probability < 1),
          "probability must be at least 0.5 and below 1");
  require(probability == 0 || !std::holds_alternative<Equality>(requirement.term),
          "an equality holds for the plan without noise, and takes no probability");
}

void complete(Cost& cost, int n, int m, int horizon) {
  for (QuadraticCost& term : cost.quadratics) {
    term.validate(n, m);
    require_stages(term.q, n, horizon, "Q");
    require_stages(term.r, m, horizon, "R");
    term.goal.resize(n);
    term.u_ref.resize(m);
  }
  complete_costs(cost.limits, n, m, horizon);
  complete_costs(cost.obstacles, n, m, horizon);
  for (const ChangeCost& term : cost.changes) {
    require_size(term.weights, static_cast<std::size_t>(m) * m, "ChangeCost's weights");
    require_convex(term.weights, m, false, "ChangeCost's weights");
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

}  // namespace d3roc::detail
