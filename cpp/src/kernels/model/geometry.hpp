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

}  // namespace d3roc::D3ROC_ISA
