// The coefficients of the exponential's series, and so of the sine's and the cosine's.
#pragma once

#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

struct InverseFactorials {
  static constexpr int kCount = 17;

  constexpr InverseFactorials() {
    for (int n = 1; n < kCount; ++n) of[n] = of[n - 1] / n;
  }
  double of[kCount] = {1};
};

constexpr InverseFactorials kInverseFactorials;

}  // namespace d3roc::D3ROC_ISA
