// The corrections of an estimator that is not ours, of which only the error's covariance E is
// known.
#pragma once

#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// To keep E as it is, they must take out all that a step adds to it: the noise, and A E A' - E.
/// This adds the second part to the estimate's covariance P. The matrices' rows are a stride apart.
inline void add_growth_of_error(const double* A, int a_stride, const double* E, int states,
                                double* P, int p_stride) {
  for (int i = 0; i < states; ++i) {
    for (int l = 0; l < states; ++l) {
      const double AE = row_times(A + i * a_stride, E + l * states, states);
      for (int j = 0; j < states; ++j) P[i * p_stride + j] += AE * A[j * a_stride + l];
      P[i * p_stride + l] -= E[i * states + l];
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
