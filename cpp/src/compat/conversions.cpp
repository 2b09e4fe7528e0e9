#include "compat/conversions.hpp"

#include "model/outline.hpp"

namespace d3roc::detail {
namespace {

struct Recipe {
  const char* tag;
  Fields fields;
  double weight = 0;
};

Recipe recipe_of(const StateLimit& own) {
  return {"state_limit",
          {{"state", own.state}, {"lower", own.lower}, {"upper", own.upper}},
          own.weight};
}

Recipe recipe_of(const StageLimit& own) {
  return {"state_limit",
          {{"state", own.state},
           {"lower", own.lower},
           {"upper", own.upper},
           {"lower_name", own.lower_name},
           {"upper_name", own.upper_name}},
          own.weight};
}

Recipe recipe_of(const Obstacle& own) {
  return {
      "ball", {{"states", own.states}, {"center", own.center}, {"radius", own.radius}}, own.weight};
}

Recipe recipe_of(const Polygon& own) {
  return {"polygon",
          {{"states", own.states},
           {"corner_count", own.corner_count},
           {"corners", own.corners},
           {"radius", own.radius},
           {"footprint", own.footprint}},
          own.weight};
}

Recipe recipe_of(const TapeConstraint& own) {
  return {"tape",
          {{"rows", own.rows},
           {"value", own.value},
           {"jacobian", own.jacobian},
           {"curvature", own.curvature},
           {"only_at_end", own.only_at_end ? 1 : 0},
           {"parameter_names", own.parameters.names},
           {"parameter_values", own.parameters.values}}};
}

Recipe recipe_of(const Equality& own) { return recipe_of(own.h); }

Term term_of(const decltype(Requirement::term)& released, const ModelShape& shape, Term::Role role,
             double probability) {
  const Recipe recipe = std::visit([](const auto& own) { return recipe_of(own); }, released);
  return {make_function(recipe.tag, recipe.fields, shape), role, recipe.weight, probability};
}

Requirement limit_of(FieldReader& fields, const Term& term) {
  StageLimit limit{fields.integer("state"), fields.numbers("lower"),   fields.numbers("upper"),
                   term.weight(),           fields.text("lower_name"), fields.text("upper_name")};
  if (!limit.lower_name.empty()) limit.lower = {term.parameters().values.front()};
  if (!limit.upper_name.empty()) limit.upper = {term.parameters().values.back()};
  const bool has_names = fields.has("lower_name") || fields.has("upper_name");
  if (has_names || limit.lower.size() + limit.upper.size() > 2) return {limit, term.probability()};
  return {StateLimit{limit.state, limit.lower[0], limit.upper[0], limit.weight},
          term.probability()};
}

}  // namespace

Term constraint_of(const Requirement& requirement, const ModelShape& shape) {
  const bool is_equality = std::holds_alternative<Equality>(requirement.term);
  return term_of(requirement.term, shape, is_equality ? Term::Role::kEquality : Term::Role::kBound,
                 requirement.probability);
}

Term penalty_of(const decltype(Requirement::term)& region, const ModelShape& shape) {
  return term_of(region, shape, Term::Role::kPenalty, 0);
}

std::optional<Requirement> requirement_of(const Term& term) {
  const std::string& tag = term.function().tag();
  FieldReader fields(term.function().fields(), tag);
  if (tag == "tape" && term.is_constraint()) {
    const TapeConstraint h{fields.integer("rows"),
                           fields.tape("value"),
                           fields.tape("jacobian"),
                           fields.tape("curvature"),
                           term.function().applies_only_at_end(),
                           term.parameters()};
    if (term.role() == Term::Role::kEquality) return Requirement{Equality{h}};
    return Requirement{h, term.probability()};
  }
  if (term.role() != Term::Role::kBound && term.role() != Term::Role::kPenalty) return std::nullopt;
  if (tag == "state_limit") return limit_of(fields, term);
  if (term.parameters().size() > 0) return std::nullopt;
  if (tag == "ball") {
    return Requirement{Obstacle{fields.integers("states"), fields.numbers("center"),
                                fields.number("radius"), term.weight()},
                       term.probability()};
  }
  if (tag != "polygon" || fields.has("center")) return std::nullopt;
  Polygon polygon{fields.integers("states"),   fields.integer("corner_count"),
                  fields.numbers("corners"),   fields.number("radius"),
                  fields.numbers("footprint"), term.weight()};
  if (polygon.footprint.empty()) polygon.footprint.resize(3);
  orient_outlines(polygon.corners, polygon.corner_count);
  return Requirement{polygon, term.probability()};
}

}  // namespace d3roc::detail
