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
  kLookUp,
};
// clang-format on

/// CasADi's lower-case names for the operations, in their order. kLookUp is not one of CasADi's.
const std::vector<std::string>& operation_names();

/// registers[target] = operation(registers[first], registers[second]), except that kInput reads
/// element `second` of input `first`, and kOutput writes register `first` to element `second` of
/// output `target`. kLookUp reads the tape's table at the position `constant` + register `first`.
struct Instruction {
  Operation operation = Operation::kConst;
  int target = 0;
  int first = 0;
  int second = 0;
  double constant = 0;
};

/// Named numbers that a tape reads as its last input, and that a step may change.
struct Parameters {
  std::vector<std::string> names = {};  ///< one for each number, such as "mass" or "wind[2]"
  std::vector<double> values = {};      ///< used when a step gives none

  int size() const { return static_cast<int>(values.size()); }
};

namespace detail {
struct Program;
}

class Tape {
 public:
  Tape() : Tape({}, 0, {}, {}) {}
  /// Throws std::invalid_argument if an instruction reaches outside the given sizes.
  Tape(const std::vector<Instruction>& instructions, int registers, std::vector<int> input_sizes,
       std::vector<int> output_sizes, std::vector<double> table = {});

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
  /// Runs machine code in place of the interpreter, on vectors of `lanes` doubles. The code must
  /// outlive every copy of the tape. `detail::Program::Native` gives its signature.
  void attach(int lanes, void (*code)());
  /// What the tape was made from.
  const std::vector<Instruction>& instructions() const;
  const std::vector<double>& table() const;
  const std::vector<int>& input_sizes() const { return input_sizes_; }
  const std::vector<int>& output_sizes() const { return output_sizes_; }
  void run(const double* const* inputs, double* const* outputs) const;

 private:
  std::shared_ptr<const detail::Program> program_;
  std::vector<int> input_sizes_;
  std::vector<int> output_sizes_;
};

}  // namespace d3roc
