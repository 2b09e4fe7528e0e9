// The symmetric matrices that users give: weights and covariances.
#pragma once

#include <vector>

namespace d3roc::detail {

/// Requires a stack of symmetric (size, size) matrices, positive definite or semi-definite.
void require_convex(const std::vector<double>& matrices, int size, bool strictly, const char* name);
/// F with F F' equal to a positive semi-definite matrix.
std::vector<double> square_root(const std::vector<double>& matrix, int size);

}  // namespace d3roc::detail
