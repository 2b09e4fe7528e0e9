// The exponential, which the standard library has for scalars only.
#pragma once

#include <cstring>

#include "kernels/simd/factorials.hpp"
#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

/// 2^k, from k + 1.5 * 2^52 + 1023, which has its biased exponent in the lowest bits.
template <class T>
D3ROC_INLINE T power_of_two(T shifted) {
  using Words = std::uint64_t __attribute__((vector_size(8 * kLanes)));
  if constexpr (kIsPack<T>) {
    return Pack(reinterpret_cast<Doubles>(reinterpret_cast<Words>(shifted.values) << 52));
  } else {
    std::uint64_t bits = 0;
    std::memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    std::memcpy(&shifted, &bits, sizeof bits);
    return shifted;
  }
}

/// In place, for exponents within ±700. Several go side by side, since each is one long chain.
template <class T, int Count>
D3ROC_INLINE void exponentiate(T (&values)[Count]) {
  // log 2 in two parts; the first is short enough for its products to be exact.
  constexpr double kHigh = 0x1.62e42feep-1;
  constexpr double kLow = 0x1.a39ef35793c76p-33;
  constexpr double kShift = 0x1.8p52 + 1023;
  constexpr int kDegree = 12;
  T shifted[Count];
  T sums[Count];
  for (int i = 0; i < Count; ++i) {
    shifted[i] = values[i] * 0x1.71547652b82fep+0 + kShift;
    const T doublings = shifted[i] - kShift;
    values[i] = (values[i] - doublings * kHigh) - doublings * kLow;
    sums[i] = kInverseFactorials.of[kDegree];
  }
#pragma GCC unroll 12
  for (int degree = kDegree - 1; degree >= 0; --degree) {
    for (int i = 0; i < Count; ++i) sums[i] = sums[i] * values[i] + kInverseFactorials.of[degree];
  }
  for (int i = 0; i < Count; ++i) values[i] = power_of_two(shifted[i]) * sums[i];
}

}  // namespace d3roc::D3ROC_ISA
