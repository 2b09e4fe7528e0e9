// Runs a tape. On packs, one pass of the interpreter serves every lane.
#pragma once

#include "boundary/program.hpp"
#include "kernels/simd/trigonometry.hpp"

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
D3ROC_INLINE T apply(Operation operation, const T& a, const T& b) {
  const auto truth = [](const MaskOf<T>& mask) { return select(mask, T(1.0), T(0.0)); };
  switch (operation) {
    case Operation::kDiv: return a / b;
    case Operation::kInv: return 1.0 / a;
    case Operation::kSqrt: return sqrt(a);
    case Operation::kSin: return sin_cos(a).sin;
    case Operation::kCos: return sin_cos(a).cos;
    case Operation::kTan: {
      const SinCos<T> both = sin_cos(a);
      return both.sin / both.cos;
    }
    case Operation::kFabs: return abs(a) + 0.0;  // adding zero turns -0 into 0
    case Operation::kLt: return truth(a < b);
    case Operation::kLe: return truth(a <= b);
    case Operation::kEq: return truth(a == b);
    case Operation::kNe: return truth(a != b);
    case Operation::kNot: return truth(a == 0.0);
    case Operation::kAnd: return truth(a != 0.0 && b != 0.0);
    case Operation::kOr: return truth(a != 0.0 || b != 0.0);
    case Operation::kIfElseZero: return select(a != 0.0, b, T(0.0));
    default: break;
  }
  T each(0.0);
  for (int i = 0; i < kWidth<T>; ++i) {
    set_lane(each, i, apply_scalar(operation, lane(a, i), lane(b, i)));
  }
  return each;
}

/// Positions outside the table, and NaN, read its nearest end.
template <class T>
D3ROC_INLINE T look_up(const std::vector<double>& table, const T& position) {
  const T inside = min(max(position, T(0.0)), T(static_cast<double>(table.size() - 1)));
  T each(0.0);
  for (int i = 0; i < kWidth<T>; ++i) {
    set_lane(each, i, table[static_cast<std::size_t>(lane(inside, i))]);
  }
  return each;
}

template <class T>
void apply_for_native_code(int operation, const void* a, const void* b, void* result) {
  *static_cast<T*>(result) = apply(static_cast<Operation>(operation), *static_cast<const T*>(a),
                                   *static_cast<const T*>(b));
}

template <class T>
__attribute__((noinline)) void run_tape(const Tape& tape, const T* const* inputs, T* const* outputs,
                                        T* registers) {
  using detail::Program;
  const Program& program = tape.program();
  if (const Program::Native native = program.native[kWidth<T>]) {
    return native(reinterpret_cast<const void* const*>(inputs),
                  reinterpret_cast<void* const*>(outputs), program.table.data(),
                  apply_for_native_code<T>);
  }
  T* next = registers;
  for (const double constant : program.constants) *next++ = constant;
  for (const Program::Transfer& input : program.inputs) {
    registers[input.slot] = inputs[input.argument][input.element];
  }
  const auto at = [&](std::uint64_t offset) -> T& {
    return *reinterpret_cast<T*>(reinterpret_cast<char*>(registers) + offset * kWidth<T>);
  };
  const Program::Step* step = program.steps.data();
  for (const Program::Run& run : program.runs) {
    const auto each_step = [&](auto result) D3ROC_INLINED {
      for (const Program::Step* const end = step + run.steps; step != end; ++step) {
        const auto [first, second] = *step;
        at(static_cast<std::uint32_t>(first)) =
            result(at(first >> 32U), at(static_cast<std::uint32_t>(second)), at(second >> 32U));
      }
    };
    if (run.operation == Program::kMultiplyAdd) {
      each_step([](const T& a, const T& b, const T& c) { return a * b + c; });
    } else if (run.operation == Operation::kDiv) {
      each_step([](const T& a, const T& b, const T&) { return a / b; });
    } else if (run.operation == Operation::kLookUp) {
      each_step([&](const T& a, const T& b, const T&) { return look_up(program.table, a + b); });
    } else {
      each_step([&](const T& a, const T& b, const T&) { return apply(run.operation, a, b); });
    }
  }
  for (const Program::Transfer& output : program.outputs) {
    outputs[output.argument][output.element] = registers[output.slot];
  }
}

}  // namespace d3roc::D3ROC_ISA
