// Branch-free sine, cosine and angle wrapping, which the standard library has for scalars only.
#pragma once

#include "kernels/simd/factorials.hpp"
#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

constexpr double kPi = 3.14159265358979323846;

/// The nearest whole number, for |value| < 2^51.
template <class T>
D3ROC_INLINE T round_to_whole(T value) {
  constexpr double kShift = 6755399441055744.0;  // 1.5 * 2^52 leaves no bits for a fraction
  return (value + kShift) - kShift;
}

template <class T>
D3ROC_INLINE T wrap_angle(T angle) {
  return angle - (2 * kPi) * round_to_whole(angle * (0.5 / kPi));
}

/// 1/First! - s/(First + 2)! + s^2/(First + 4)! ..., eight terms, paired to shorten the chain.
template <int First, class T>
D3ROC_INLINE T alternating_series(T s) {
  constexpr const double* kC = kInverseFactorials.of + First;
  const T s2 = s * s;
  return ((kC[0] - kC[2] * s) + s2 * (kC[4] - kC[6] * s)) +
         (s2 * s2) * ((kC[8] - kC[10] * s) + s2 * (kC[12] - kC[14] * s));
}

template <class T>
struct SinCos {
  T sin;
  T cos;
};

template <class T>
__attribute__((noinline, cold)) void redo_large_angles(const T& angle, double limit,
                                                       SinCos<T>& result) {
  for (int i = 0; i < kWidth<T>; ++i) {
    if (std::abs(lane(angle, i)) <= limit) continue;
    set_lane(result.sin, i, std::sin(lane(angle, i)));
    set_lane(result.cos, i, std::cos(lane(angle, i)));
  }
}

template <class T>
D3ROC_INLINE SinCos<T> sin_cos(T angle) {
  // pi / 2 in two parts; the first is short enough for its products to be exact up to kLimit.
  constexpr double kHalfPiHigh = 0x1.921fb544p+0;
  constexpr double kHalfPiLow = 0x1.0b4611a626331p-34;
  constexpr double kLimit = 1e5;

  const T quarters = round_to_whole(angle * (2 / kPi));
  const T rest = (angle - quarters * kHalfPiHigh) - quarters * kHalfPiLow;
  const T square = rest * rest;
  const T sine = rest * alternating_series<1>(square);
  const T cosine = 1.0 - square * alternating_series<2>(square);

  // Turn by the whole quarters, reduced to -2..2, whose own sine and cosine are -1, 0 or 1.
  const T turn = quarters - 4.0 * round_to_whole(quarters * 0.25);
  const T turn_cosine = 1.0 - abs(turn);
  const T turn_sine = turn * (1.0 + turn_cosine);
  SinCos<T> result{sine * turn_cosine + cosine * turn_sine,
                   cosine * turn_cosine - sine * turn_sine};
  if (any(abs(angle) > T(kLimit))) {
    SinCos<T> exact = result;
    redo_large_angles(T(angle), kLimit, exact);
    return exact;
  }
  return result;
}

}  // namespace d3roc::D3ROC_ISA
