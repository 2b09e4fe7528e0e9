// A tape rewritten for speed. An interpreter spends most of its time on mispredicted jumps, so all
// plain arithmetic becomes one operation, a * b + c, and steps of a kind are run together.
#pragma once

#include <vector>

#include "d3roc/tape.hpp"

namespace d3roc::detail {

struct Program {
  /// Stands for a * b + c.
  static constexpr Operation kMultiplyAdd = Operation::kMul;

  struct Step {
    int target, a, b, c;
  };
  struct Run {
    Operation operation;
    int steps;
  };
  struct Transfer {
    int argument, element, slot;
  };

  std::vector<double> constants;  ///< the first registers
  std::vector<Transfer> inputs;
  std::vector<Run> runs;
  std::vector<Step> steps;
  std::vector<Transfer> outputs;
  int registers = 0;
};

/// The instructions must be in range.
Program compile(const std::vector<Instruction>& instructions, int registers);

}  // namespace d3roc::detail
