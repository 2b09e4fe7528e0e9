#include "support/checks.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

namespace d3roc::detail {

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

void require(bool condition, const std::string& message) { require(condition, message.c_str()); }

void require_size(const std::vector<double>& values, std::size_t size, const char* name) {
  require(values.size() == size, std::string(name) + " must hold " + std::to_string(size) +
                                     " numbers, not " + std::to_string(values.size()));
  require_finite(values.data(), size, name);
}

void require_finite(const double* values, std::size_t count, const char* name) {
  if (!std::all_of(values, values + count, [](double value) { return std::isfinite(value); })) {
    throw std::invalid_argument(std::string(name) + " must be finite, but holds NaN or infinity");
  }
}

void require_readings(const double* values, std::size_t count, const char* name) {
  if (std::any_of(values, values + count, [](double value) { return std::isinf(value); })) {
    throw std::invalid_argument(std::string(name) +
                                " holds infinity; a missing reading must be NaN");
  }
}

const double* copy_finite(const double* values, std::vector<double>& copy, const char* name) {
  if (!values) return nullptr;
  require_finite(values, copy.size(), name);
  std::copy_n(values, copy.size(), copy.data());
  return copy.data();
}

void require_positive(double value, const char* name) {
  require(std::isfinite(value) && value > 0, std::string(name) + " must be positive and finite");
}

void require_memory(double bytes, const std::string& subject) {
  const auto gibibytes = [](double size) { return std::to_string(std::llround(size / (1 << 30))); };
  require(bytes <= kMaxBytes, subject + " would need about " + gibibytes(bytes) +
                                  " GiB, and the limit is " + gibibytes(kMaxBytes));
}

}  // namespace d3roc::detail
