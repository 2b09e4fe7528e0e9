// The implicit integrator.
#pragma once

#include "boundary/integrator.hpp"

namespace d3roc::detail {

/// For a model whose continuous dynamics have that rule. The model must outlive it.
std::unique_ptr<Integrator> make_radau(const Model& model);

}  // namespace d3roc::detail
