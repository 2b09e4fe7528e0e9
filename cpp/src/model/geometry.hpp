// Differences of states whose angles and quaternions have several forms.
#pragma once

#include <cstddef>

#include "d3roc/model.hpp"

namespace d3roc::detail {

/// In [-pi, pi].
double wrapped(double angle);

/// x - anchor, for the form of x that is nearest to the anchor. `result` may be `x`.
void difference(const ModelShape& shape, const double* x, const double* anchor, double* result);

/// Gives each of `count` states the form that is nearest to the one before. The first has `start`
/// before it.
void make_continuous(const ModelShape& shape, const double* start, double* states,
                     std::size_t count);

}  // namespace d3roc::detail
