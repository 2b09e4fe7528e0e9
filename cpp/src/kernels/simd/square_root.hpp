// What a filter does to the square root of its covariance, in whole registers.
#pragma once

#include "boundary/kernel_table.hpp"
#include "kernels/simd/pieces.hpp"

namespace d3roc::D3ROC_ISA {

void multiply_columns(const detail::Columns& target, const detail::Factors& factors,
                      double* scratch);
void reflect_columns(const detail::Columns& matrix, const double* along, double factor,
                     double* image);

}  // namespace d3roc::D3ROC_ISA
