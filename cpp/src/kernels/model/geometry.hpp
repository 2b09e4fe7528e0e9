// States that have several forms: an angle plus whole turns, and a quaternion or its negative.
#pragma once

#include "d3roc/model.hpp"
#include "kernels/simd/trigonometry.hpp"

namespace d3roc::D3ROC_ISA {

using Quaternion = std::array<int, 4>;

/// -1 where the quaternions of `a` and `b` are in opposite hemispheres, else 1.
template <class T, class Other>
D3ROC_INLINE T hemisphere(const Quaternion& quaternion, const T* a, const Other* b) {
  T overlap = 0.0;
  for (const int i : quaternion) overlap += a[i] * b[i];
  return select(overlap < T(0.0), T(-1.0), T(1.0));
}

/// Replaces `x` by its form that is nearest to `anchor`.
template <class T, class Other>
D3ROC_INLINE void move_near(const ModelShape& shape, const Other* anchor, T* x) {
  for (const int i : shape.angles) {
    const T gap = x[i] - anchor[i];
    x[i] += wrap_angle(gap) - gap;
  }
  for (const Quaternion& quaternion : shape.quaternions) {
    const T sign = hemisphere(quaternion, x, anchor);
    for (const int i : quaternion) x[i] *= sign;
  }
}

/// A point a hair's breadth from `z`. The derivative of |v| v is 0 / 0 at rest as it is written,
/// but has a limit there. The offsets differ, so that they do not cancel in a difference.
template <class T>
__attribute__((noinline)) const T* point_beside(const T* z, int size, T* beside) {
  for (int i = 0; i < size; ++i) beside[i] = z[i] + 1e-13 * std::sqrt(i + 1.0) * (1.0 + abs(z[i]));
  return beside;
}

}  // namespace d3roc::D3ROC_ISA
