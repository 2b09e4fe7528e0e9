#include "kernels/passes/sized_passes.hpp"

namespace d3roc::D3ROC_ISA {

template std::unique_ptr<Passes<Pack>> make_passes(Workspace<Pack>&);

}  // namespace d3roc::D3ROC_ISA
