// Between the types of earlier releases and Term.
#pragma once

#include <optional>

#include "d3roc/compat/terms.hpp"

namespace d3roc::detail {

Term constraint_of(const Requirement& requirement, const ModelShape& shape);
/// With the weight that it holds.
Term penalty_of(const decltype(Requirement::term)& region, const ModelShape& shape);

/// Empty if no such type can hold it. For a cost, that is a region with its weight.
std::optional<Requirement> requirement_of(const Term& term);

}  // namespace d3roc::detail
