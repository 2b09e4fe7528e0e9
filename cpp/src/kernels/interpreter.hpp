// Runs a tape. On packs, one pass of the interpreter serves every lane.
#pragma once

#include "d3roc/tape.hpp"
#include "trigonometry.hpp"

namespace d3roc::D3ROC_ISA {

/// The operations that have no vector form.
inline double apply_scalar(Operation operation, double a, double b) {
  switch (operation) {
    case Operation::kExp: return std::exp(a);
    case Operation::kLog: return std::log(a);
    case Operation::kLog1p: return std::log1p(a);
    case Operation::kExpm1: return std::expm1(a);
    case Operation::kPow:
    case Operation::kConstPow: return std::pow(a, b);
    case Operation::kAsin: return std::asin(a);
    case Operation::kAcos: return std::acos(a);
    case Operation::kAtan: return std::atan(a);
    case Operation::kAtan2: return std::atan2(a, b);
    case Operation::kSinh: return std::sinh(a);
    case Operation::kCosh: return std::cosh(a);
    case Operation::kTanh: return std::tanh(a);
    case Operation::kAsinh: return std::asinh(a);
    case Operation::kAcosh: return std::acosh(a);
    case Operation::kAtanh: return std::atanh(a);
    case Operation::kErf: return std::erf(a);
    case Operation::kFloor: return std::floor(a);
    case Operation::kCeil: return std::ceil(a);
    case Operation::kFmod: return std::fmod(a, b);
    case Operation::kRemainder: return std::remainder(a, b);
    case Operation::kSign: return select(a > 0, 1.0, select(a < 0, -1.0, a));
    case Operation::kCopysign: return std::copysign(a, b);
    case Operation::kHypot: return std::hypot(a, b);
    case Operation::kFmin: return std::fmin(a, b);
    case Operation::kFmax: return std::fmax(a, b);
    default: return std::numeric_limits<double>::quiet_NaN();
  }
}

template <class T>
__attribute__((noinline)) void run_tape(const Tape& tape, const T* const* inputs, T* const* outputs,
                                        T* registers) {
  const auto truth = [](const MaskOf<T>& mask) { return select(mask, T(1.0), T(0.0)); };
  for (const Instruction& instruction : tape.instructions()) {
    const auto a = [&] { return registers[instruction.first]; };
    const auto b = [&] { return registers[instruction.second]; };
    T result;
    switch (instruction.operation) {
      case Operation::kInput: result = inputs[instruction.first][instruction.second]; break;
      case Operation::kOutput: outputs[instruction.target][instruction.second] = a(); continue;
      case Operation::kConst: result = instruction.constant; break;
      case Operation::kAdd: result = a() + b(); break;
      case Operation::kSub: result = a() - b(); break;
      case Operation::kMul: result = a() * b(); break;
      case Operation::kDiv: result = a() / b(); break;
      case Operation::kNeg: result = -a(); break;
      case Operation::kSq: result = a() * a(); break;
      case Operation::kTwice: result = a() + a(); break;
      case Operation::kInv: result = 1.0 / a(); break;
      case Operation::kSqrt: result = sqrt(a()); break;
      case Operation::kSin: result = sin_cos(a()).sin; break;
      case Operation::kCos: result = sin_cos(a()).cos; break;
      case Operation::kTan: {
        const SinCos<T> both = sin_cos(a());
        result = both.sin / both.cos;
        break;
      }
      case Operation::kFabs: result = abs(a()) + 0.0; break;  // adding zero turns -0 into 0
      case Operation::kLt: result = truth(a() < b()); break;
      case Operation::kLe: result = truth(a() <= b()); break;
      case Operation::kEq: result = truth(a() == b()); break;
      case Operation::kNe: result = truth(a() != b()); break;
      case Operation::kNot: result = truth(a() == 0.0); break;
      case Operation::kAnd: result = truth(a() != 0.0 && b() != 0.0); break;
      case Operation::kOr: result = truth(a() != 0.0 || b() != 0.0); break;
      case Operation::kIfElseZero: result = select(a() != 0.0, b(), T(0.0)); break;
      default: {
        T each(0.0);
        for (int i = 0; i < kWidth<T>; ++i) {
          set_lane(each, i, apply_scalar(instruction.operation, lane(a(), i), lane(b(), i)));
        }
        result = each;
      }
    }
    registers[instruction.target] = result;
  }
}

}  // namespace d3roc::D3ROC_ISA
