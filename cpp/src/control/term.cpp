#include "d3roc/term.hpp"

#include <utility>

#include "model/matrices.hpp"
#include "support/checks.hpp"

namespace d3roc {

using detail::require;
using detail::require_size;

Term Term::penalty(std::shared_ptr<const Function> h, double weight) {
  return {std::move(h), Role::kPenalty, weight, 0};
}

Term Term::least_squares(std::shared_ptr<const Function> h, double weight) {
  return {std::move(h), Role::kLeastSquares, weight, 0};
}

Term Term::bound(std::shared_ptr<const Function> h, double probability) {
  return {std::move(h), Role::kBound, 0, probability};
}

Term Term::equality(std::shared_ptr<const Function> h) {
  return {std::move(h), Role::kEquality, 0, 0};
}

Term::Term(std::shared_ptr<const Function> h, Role role, double weight, double probability)
    : function_(std::move(h)), role_(role), weight_(weight), probability_(probability) {
  require(function_ != nullptr, "a term's function must not be null");
  require(role <= Role::kEquality, "role must be a Term::Role");
  if (!is_constraint()) detail::require_positive(weight, "weight");
  require(probability == 0 || (probability >= 0.5 && probability < 1),
          "probability must be at least 0.5 and below 1");
  require(probability == 0 || role != Role::kEquality,
          "an equality holds for the plan without noise, and takes no probability");
  require(probability == 0 || is_constraint(), "a cost takes no probability");
  parameters_ = function_->parameters();
}

Term Term::with_parameter_values(std::vector<double> values) const {
  require_size(values, parameters_.names.size(), "parameters");
  Term copy = *this;
  copy.parameters_.values = std::move(values);
  return copy;
}

void QuadraticCost::validate(int states, int controls) const {
  detail::require_convex(q, states, false, "Q");
  detail::require_convex(r, controls, true, "R");
  require_size(qf, static_cast<std::size_t>(states) * states, "Qf");
  detail::require_convex(qf, states, false, "Qf");
  if (!goal.empty()) require_size(goal, states, "goal");
  if (!u_ref.empty()) require_size(u_ref, controls, "u_ref");
}

}  // namespace d3roc
