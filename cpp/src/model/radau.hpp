// The implicit integrator.
#pragma once

#include "boundary/integrator.hpp"

namespace d3roc::detail {

/// `dynamics` must outlive it.
std::unique_ptr<Integrator> make_radau(const ModelShape& shape, const ContinuousDynamics& dynamics);

}  // namespace d3roc::detail
