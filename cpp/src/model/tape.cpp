#include "d3roc/tape.hpp"

#include <algorithm>
#include <utility>

#include "kernels/model/interpreter.hpp"
#include "support/checks.hpp"

namespace d3roc {

const std::vector<std::string>& operation_names() {
  // clang-format off
  static const std::vector<std::string> kNames = {
      "input", "output", "const", "add", "sub", "mul", "div", "neg", "sq", "twice", "inv",
      "sqrt", "sin", "cos", "tan", "fabs", "fmin", "fmax", "lt", "le", "eq", "ne", "not", "and",
      "or", "if_else_zero", "exp", "log", "log1p", "expm1", "pow", "constpow", "asin", "acos",
      "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "floor", "ceil",
      "fmod", "remainder", "sign", "copysign", "hypot"};
  // clang-format on
  return kNames;
}

const std::vector<double>& Tape::table() const { return program_->table; }

Tape::Tape(const std::vector<Instruction>& instructions, int registers,
           std::vector<int> input_sizes, std::vector<int> output_sizes, std::vector<double> table)
    : input_sizes_(std::move(input_sizes)), output_sizes_(std::move(output_sizes)) {
  const auto is_register = [&](int index) { return index >= 0 && index < registers; };
  const auto is_element = [](const std::vector<int>& sizes, int argument, int element) {
    return argument >= 0 && argument < static_cast<int>(sizes.size()) && element >= 0 &&
           element < sizes[argument];
  };
  for (const auto& [operation, target, first, second, constant] : instructions) {
    bool fits = is_register(target) && is_register(first) && is_register(second);
    if (operation == Operation::kInput) {
      fits = is_register(target) && is_element(input_sizes_, first, second);
    } else if (operation == Operation::kOutput) {
      fits = is_register(first) && is_element(output_sizes_, target, second);
    }
    if (operation == Operation::kLookUp) fits = fits && !table.empty();
    detail::require(fits && operation <= Operation::kLookUp, "a tape instruction is out of range");
  }
  detail::Program program = detail::compile(instructions, std::max(registers, 0));
  program.table = std::move(table);
  program.source = instructions;
  program_ = std::make_shared<detail::Program>(std::move(program));
}

void Tape::attach(int lanes, void (*code)()) {
  detail::Program program = *program_;
  program.native.at(lanes) = reinterpret_cast<detail::Program::Native>(code);
  program_ = std::make_shared<detail::Program>(std::move(program));
}

const std::vector<Instruction>& Tape::instructions() const { return program_->source; }

int Tape::registers() const { return program_->registers; }

bool Tape::is_constant() const { return program_->inputs.empty(); }

bool Tape::reads(int input, int element) const {
  return std::any_of(program_->inputs.begin(), program_->inputs.end(), [&](const auto& read) {
    return read.argument == input && read.element == element;
  });
}

void Tape::require_sizes(const std::vector<int>& inputs, const std::vector<int>& outputs,
                         const std::string& name) const {
  detail::require(inputs == input_sizes_ && outputs == output_sizes_,
                  name + " does not fit the model's state and control sizes");
}

void Tape::run(const double* const* inputs, double* const* outputs) const {
  std::vector<double> registers(program_->registers);
  baseline::run_tape(*this, inputs, outputs, registers.data());
}

}  // namespace d3roc
