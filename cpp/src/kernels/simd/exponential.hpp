// The exponential, which the standard library has for scalars only.
#pragma once

#include <cstring>

#include "kernels/simd/trigonometry.hpp"

namespace d3roc::D3ROC_ISA {

/// 1/First! + s/(First + 2)! + s^2/(First + 4)! ..., up to 13!.
template <int First, class T>
D3ROC_INLINE T every_other_term(const T& s) {
  constexpr double kTerm = inverse_factorial(First);
  if constexpr (First >= 12) {
    return kTerm;
  } else {
    return kTerm + s * every_other_term<First + 2>(s);
  }
}

/// For an exponent within ±700.
template <class T>
D3ROC_INLINE T bounded_exp(T exponent) {
  // log 2 in two parts; the first is short enough for its products to be exact.
  constexpr double kHigh = 0x1.62e42feep-1;
  constexpr double kLow = 0x1.a39ef35793c76p-33;
  // This leaves the biased exponent of the power of two in the lowest bits.
  constexpr double kShift = 0x1.8p52 + 1023;
  const T shifted = exponent * 0x1.71547652b82fep+0 + kShift;
  const T doublings = shifted - kShift;
  const T rest = (exponent - doublings * kHigh) - doublings * kLow;
  const T square = rest * rest;
  using Words = std::uint64_t __attribute__((vector_size(8 * kLanes)));
  T power;
  if constexpr (kIsPack<T>) {
    power.values = reinterpret_cast<Doubles>(reinterpret_cast<Words>(shifted.values) << 52);
  } else {
    std::uint64_t bits = 0;
    std::memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    std::memcpy(&power, &bits, sizeof bits);
  }
  return power * (every_other_term<0>(square) + rest * every_other_term<1>(square));
}

}  // namespace d3roc::D3ROC_ISA
