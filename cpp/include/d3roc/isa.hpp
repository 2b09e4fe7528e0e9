// The run-time choice of instruction set.
#pragma once

#include <string>
#include <vector>

namespace d3roc {

/// Those of "baseline", "avx2" and "avx512" that this build and processor can run, slowest first.
std::vector<std::string> instruction_sets();
/// The fastest, unless another was forced by `set_instruction_set` or the variable D3ROC_ISA.
std::string instruction_set();
/// Applies to solvers and controllers made afterwards.
void set_instruction_set(const std::string& name);

}  // namespace d3roc
