#include "kernels/passes/sized_passes.hpp"

namespace d3roc::D3ROC_ISA {

template std::unique_ptr<Passes<double>> make_passes(Workspace<double>&);

}  // namespace d3roc::D3ROC_ISA
