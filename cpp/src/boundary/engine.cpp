#include "boundary/engine.hpp"

namespace d3roc::detail {

// Here, so that no instruction set of the kernels has a copy for the linker to choose.
Engine::Engine() = default;
Engine::~Engine() = default;

}  // namespace d3roc::detail
