// A tape rewritten for speed. An interpreter spends most of its time on mispredicted jumps, so all
// plain arithmetic becomes one operation, a * b + c, and steps of a kind are run together.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "d3roc/tape.hpp"

namespace d3roc::detail {

struct Program {
  /// Stands for a * b + c.
  static constexpr Operation kMultiplyAdd = Operation::kMul;

  /// Machine code for the whole tape: (inputs, outputs, table, apply). It calls `apply` with
  /// (operation, a, b, result) for what is not plain arithmetic, and so rounds as the interpreter.
  using Apply = void (*)(int, const void*, const void*, void*);
  using Native = void (*)(const void* const*, void* const*, const double*, Apply);

  /// Four registers, as offsets in bytes among doubles. Two share a word, since the interpreter is
  /// bound by its loads.
  struct Step {
    std::uint64_t target_and_a;
    std::uint64_t b_and_c;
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
  std::vector<double> table;
  std::array<Native, 9> native{};  ///< by the number of lanes; null where there is none
  std::vector<Instruction> source;
};

/// The instructions must be in range.
Program compile(const std::vector<Instruction>& instructions, int registers);

}  // namespace d3roc::detail
