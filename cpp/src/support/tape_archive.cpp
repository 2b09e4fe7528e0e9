#include "support/tape_archive.hpp"

namespace d3roc::detail {

void transfer(Archive& archive, Instruction& step) {
  int operation = static_cast<int>(step.operation);
  archive(operation, step.target, step.first, step.second, step.constant);
  archive.expect(operation >= 0 && operation <= static_cast<int>(Operation::kLookUp));
  step.operation = static_cast<Operation>(operation);
}

void transfer(Archive& archive, Tape& tape) {
  std::vector<Instruction> steps = tape.instructions();
  std::vector<int> inputs = tape.input_sizes();
  std::vector<int> outputs = tape.output_sizes();
  std::vector<double> table = tape.table();
  archive(steps, inputs, outputs, table);
  // No tape needs more registers than it has instructions.
  if (archive.is_reading())
    tape = Tape(steps, static_cast<int>(steps.size()), inputs, outputs, table);
}

}  // namespace d3roc::detail
