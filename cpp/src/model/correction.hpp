// A Correction beside its system, and as plain data.
#pragma once

#include "d3roc/fields.hpp"
#include "d3roc/system.hpp"

namespace d3roc::detail {

/// Throws std::invalid_argument unless its inputs and targets are the model's.
void require_fit(const Correction& correction, const Model& model);

/// Either may be null.
bool differ_only_in_weights(const Correction* one, const Correction* other);

bool widens_noise(const System& system);
/// Whether this many states and commands all lie in the ranges of the system's correction.
bool stays_in_ranges(const System& system, const double* x, const double* u, int stages);

Fields fields_of(const Correction& correction);
Correction correction_of(FieldReader& fields);

}  // namespace d3roc::detail
