// A straight-line program of scalar operations, as CasADi's SX functions describe themselves.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

namespace d3roc {

// clang-format off
enum class Operation : std::uint8_t {
  kInput, kOutput, kConst, kAdd, kSub, kMul, kDiv, kNeg, kSq, kTwice, kInv, kSqrt,
  kSin, kCos, kTan, kFabs, kFmin, kFmax, kLt, kLe, kEq, kNe, kNot, kAnd, kOr, kIfElseZero,
  kExp, kLog, kLog1p, kExpm1, kPow, kConstPow, kAsin, kAcos, kAtan, kAtan2, kSinh, kCosh, kTanh,
  kAsinh, kAcosh, kAtanh, kErf, kFloor, kCeil, kFmod, kRemainder, kSign, kCopysign, kHypot,
};
// clang-format on

/// The operations' lower-case names, in the order of `Operation`.
const std::vector<std::string>& operation_names();

/// registers[target] = operation(registers[first], registers[second]), except that kInput reads
/// element `second` of input `first`, and kOutput writes register `first` to element `second` of
/// output `target`.
struct Instruction {
  Operation operation = Operation::kConst;
  int target = 0;
  int first = 0;
  int second = 0;
  double constant = 0;
};

namespace detail {
struct Program;
}

class Tape {
 public:
  Tape() : Tape({}, 0, {}, {}) {}
  /// Throws std::invalid_argument if an instruction reaches outside the given sizes.
  Tape(const std::vector<Instruction>& instructions, int registers, std::vector<int> input_sizes,
       std::vector<int> output_sizes);

  /// The form that the solver runs, and how many numbers it works on.
  const detail::Program& program() const { return *program_; }
  int registers() const;
  /// True if it reads no input.
  bool is_constant() const;
  bool reads(int input, int element) const;
  int inputs() const { return static_cast<int>(input_sizes_.size()); }
  bool empty() const { return output_sizes_.empty(); }
  /// Throws std::invalid_argument, naming `name`, unless the tape has exactly these sizes.
  void require_sizes(const std::vector<int>& inputs, const std::vector<int>& outputs,
                     const std::string& name) const;
  void run(const double* const* inputs, double* const* outputs) const;

 private:
  std::shared_ptr<const detail::Program> program_;
  std::vector<int> input_sizes_;
  std::vector<int> output_sizes_;
};

}  // namespace d3roc
