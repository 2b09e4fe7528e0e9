// The methods that Problem and Estimator had in earlier releases.
#include "d3roc/problem.hpp"

#include <algorithm>
#include <utility>

#include "boundary/engine.hpp"
#include "compat/conversions.hpp"
#include "d3roc/filter.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

template <class Region>
void append_penalties(const std::vector<Region>& regions, const Problem& problem,
                      std::vector<Term>& terms) {
  for (const Region& each : regions)
    terms.push_back(detail::penalty_of(each, problem.model().shape()));
}

template <class Region>
void keep_if_it_is(const Requirement& any, std::vector<Region>& regions) {
  if (const auto* own = std::get_if<Region>(&any.term)) regions.push_back(*own);
}

// The costs are in the order that Python gives them, so that a saved controller rounds alike.
Problem with_both(const Problem& problem, std::vector<Term> costs,
                  const std::vector<Term>& constraints) {
  std::stable_sort(costs.begin(), costs.end(), [](const Term& a, const Term& b) {
    return a.function().tag() < b.function().tag();
  });
  costs.insert(costs.end(), constraints.begin(), constraints.end());
  return problem.with_terms(std::move(costs));
}

Problem assemble(const System& system, Cost cost, int horizon, ProblemOptions options) {
  const Problem bare =
      Problem::for_system(system.with_delays(std::vector(system.controls(), options.delay_steps)),
                          horizon)
          .with_quadratic_costs(std::move(cost.quadratics))
          .with_tape_costs(std::move(cost.tapes))
          .with_change_costs(std::move(cost.changes))
          .with_rate_limits({}, std::move(options.du_max));
  std::vector<Term> penalties;
  append_penalties(cost.limits, bare, penalties);
  append_penalties(cost.obstacles, bare, penalties);
  std::vector<Requirement> requirements;
  for (const Constraint& each : options.constraints)
    std::visit([&](const auto& term) { requirements.push_back({term, each.probability}); },
               each.term);
  return with_both(bare, penalties, {}).with_requirements(requirements);
}

const Problem& not_null(const std::shared_ptr<const Problem>& problem) {
  detail::require(problem != nullptr, "an estimator needs a problem with sensors");
  return *problem;
}

}  // namespace

// NOLINTBEGIN(performance-unnecessary-value-param): the signatures are released.
Problem::Problem(std::shared_ptr<const Model> model, Cost cost, std::shared_ptr<const Noise> noise,
                 int horizon, std::vector<double> u_min, std::vector<double> u_max,
                 ProblemOptions options)
    : Problem(assemble({std::move(model), std::move(noise)}, std::move(cost), horizon,
                       std::move(options))
                  .with_limits(std::move(u_min), std::move(u_max))) {}

Problem Problem::with_sensors(Sensors sensors) const {
  return with_system(system_.with_sensors(std::move(sensors)));
}

Problem Problem::with_actuators(Actuators actuators) const {
  return with_system(system_.with_actuators(std::move(actuators)));
}

Problem Problem::with_delays(std::vector<int> delays) const {
  return with_system(system_.with_delays(std::move(delays)));
}

Problem Problem::with_varying(std::vector<Varying> parameters) const {
  return with_system(system_.with_varying(std::move(parameters)));
}

Problem Problem::with_requirements(std::vector<Requirement> requirements) const {
  std::vector<Term> terms = cost_terms_;
  for (const Requirement& each : requirements)
    terms.push_back(detail::constraint_of(each, model().shape()));
  return with_terms(std::move(terms));
}

Problem Problem::with_region_costs(RegionCosts costs) const {
  std::vector<Term> penalties;
  for (const Term& term : cost_terms_) {
    const std::optional<Requirement> old = detail::requirement_of(term);
    const bool is_replaced = old && (std::holds_alternative<StageLimit>(old->term) ||
                                     std::holds_alternative<Polygon>(old->term));
    if (!is_replaced) penalties.push_back(term);
  }
  append_penalties(costs.limits, *this, penalties);
  append_penalties(costs.polygons, *this, penalties);
  return with_both(*this, penalties, constraint_terms_);
}

Estimator::Estimator(std::shared_ptr<const Problem> problem)
    : Estimator(problem, detail::loop_of(not_null(problem))) {
  problem_ = problem.get();
  goal_ = problem->goal().empty() ? nullptr : problem->goal().data();
}
// NOLINTEND(performance-unnecessary-value-param)

const Problem& Estimator::problem() const {
  detail::require(problem_ != nullptr, "this estimator was made for a system, and has no problem");
  return *problem_;
}

const detail::ReleasedTerms& Problem::released_terms() const {
  detail::ReleasedTerms& all = *released_terms_;
  std::call_once(all.is_made, [&] {
    all.cost = {quadratic_costs_, {}, {}, tape_costs_, change_costs_};
    for (const Term& term : cost_terms_) {
      const std::optional<Requirement> own = detail::requirement_of(term);
      if (!own) continue;
      keep_if_it_is(*own, all.cost.limits);
      keep_if_it_is(*own, all.cost.obstacles);
      keep_if_it_is(*own, all.region_costs.limits);
      keep_if_it_is(*own, all.region_costs.polygons);
    }
    for (const Term& term : constraint_terms_) {
      const std::optional<Requirement> own = detail::requirement_of(term);
      if (!own) continue;
      all.requirements.push_back(*own);
      const auto keep = [&](const auto& kind) {
        if constexpr (std::is_constructible_v<decltype(Constraint::term), decltype(kind)>)
          all.constraints.push_back({kind, term.probability()});
      };
      std::visit(keep, own->term);
    }
  });
  return all;
}

const Cost& Problem::cost() const { return released_terms().cost; }
const RegionCosts& Problem::region_costs() const { return released_terms().region_costs; }
const std::vector<Requirement>& Problem::requirements() const {
  return released_terms().requirements;
}
const std::vector<Constraint>& Problem::constraints() const { return released_terms().constraints; }

}  // namespace d3roc
