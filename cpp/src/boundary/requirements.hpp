// What each kind of constraint amounts to: rows h <= 0, and parameters.
#pragma once

#include "d3roc/constraint.hpp"

namespace d3roc::detail {

/// That of a TapeConstraint or an Equality; else null.
const TapeConstraint* tape_of(const Requirement& requirement);

/// An equality has h <= 0 and then -h <= 0.
int rows_of(const Requirement& requirement);

int parameters_of(const StageLimit& limit);
int parameters_of(const Requirement& requirement);

/// Whether it is finite at any stage.
bool has_bound(const std::vector<double>& side);

}  // namespace d3roc::detail
