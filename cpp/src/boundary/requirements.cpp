#include "boundary/requirements.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {

const TapeConstraint* tape_of(const Requirement& requirement) {
  const auto* equality = std::get_if<Equality>(&requirement.term);
  return equality ? &equality->h : std::get_if<TapeConstraint>(&requirement.term);
}

int rows_of(const Requirement& requirement) {
  const auto& term = requirement.term;
  if (const auto* limit = std::get_if<StateLimit>(&term))
    return (std::isfinite(limit->lower) ? 1 : 0) + (std::isfinite(limit->upper) ? 1 : 0);
  if (const auto* limit = std::get_if<StageLimit>(&term))
    return (has_bound(limit->lower) ? 1 : 0) + (has_bound(limit->upper) ? 1 : 0);
  if (const auto* polygon = std::get_if<Polygon>(&term))
    return static_cast<int>(polygon->footprint.size() / 3);
  const TapeConstraint* tape = tape_of(requirement);
  return !tape ? 1 : std::holds_alternative<Equality>(term) ? 2 * tape->rows : tape->rows;
}

int parameters_of(const StageLimit& limit) {
  return (limit.lower_name.empty() ? 0 : 1) + (limit.upper_name.empty() ? 0 : 1);
}

int parameters_of(const Requirement& requirement) {
  if (const auto* limit = std::get_if<StageLimit>(&requirement.term)) return parameters_of(*limit);
  const TapeConstraint* tape = tape_of(requirement);
  return tape ? tape->parameters.size() : 0;
}

bool has_bound(const std::vector<double>& side) {
  return std::any_of(side.begin(), side.end(), [](double bound) { return std::isfinite(bound); });
}

}  // namespace d3roc::detail
