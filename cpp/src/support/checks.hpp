// Argument checks. Each throws std::invalid_argument with a message that names the argument.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

namespace d3roc::detail {

/// Takes a plain string, so that a check that passes allocates nothing.
void require(bool condition, const char* message);
void require(bool condition, const std::string& message);
void require_size(const std::vector<double>& values, std::size_t size, const char* name);
void require_finite(const double* values, std::size_t count, const char* name);
void require_positive(double value, const char* name);
/// What one call may allocate. Sizes that are each allowed can multiply to far more.
constexpr double kMaxBytes = 4.0 * (1 << 30);
/// `subject` names the arguments whose product gives `bytes`.
void require_memory(double bytes, const std::string& subject);
/// Requires a stack of symmetric (size, size) matrices, positive definite or semi-definite.
void require_convex(const std::vector<double>& matrices, int size, bool strictly, const char* name);
/// F with F F' equal to a positive semi-definite matrix.
std::vector<double> square_root(const std::vector<double>& matrix, int size);

}  // namespace d3roc::detail
