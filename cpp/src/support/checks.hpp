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
/// NaN stands for no reading.
void require_readings(const double* values, std::size_t count, const char* name);
/// For a caller's array, which may change before a step ends. Returns the copy; null for null.
const double* copy_finite(const double* values, std::vector<double>& copy, const char* name);
void require_positive(double value, const char* name);
/// What one call may allocate. Sizes that are each allowed can multiply to far more.
constexpr double kMaxBytes = 4.0 * (1 << 30);
/// `subject` names the arguments whose product gives `bytes`.
void require_memory(double bytes, const std::string& subject);

}  // namespace d3roc::detail
