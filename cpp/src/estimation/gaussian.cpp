#include "estimation/gaussian.hpp"

#include <algorithm>
#include <cmath>

namespace d3roc::detail {
namespace {

// Of a variance: what rounding in the user's own filter may leave.
constexpr double kRoundOff = 1e-7;

inline void add_multiple(double factor, const double* __restrict source, int count,
                         double* __restrict target) {
  if (factor == 0) return;
  for (int i = 0; i < count; ++i) target[i] += factor * source[i];
}

}  // namespace

Gaussian::Gaussian(int size, int capacity, int passengers)
    : size_(size),
      rows_(size + passengers),
      mean_(rows_),
      root_(static_cast<std::size_t>(rows_) * capacity),
      along_(capacity),
      sum_(rows_) {}

double* Gaussian::add_column() {
  std::fill_n(column(columns_), rows_, 0.0);
  return column(columns_++);
}

// Cholesky's factorisation, in which a state that the ones before it determine gets no column.
bool Gaussian::add_covariance(const double* covariance, int count) {
  const auto entry = [&](int i, int j) { return covariance[i * count + j]; };
  const int first = columns_;
  double largest = 0;
  for (int i = 0; i < count; ++i) largest = std::max(entry(i, i), largest);
  const auto unit = [&](int i) { return std::sqrt(std::abs(entry(i, i)) + 1e-9 * largest); };
  for (int j = 0; j < count; ++j) {
    double* const rest = add_column();
    for (int i = j; i < count; ++i) {
      if (std::abs(entry(i, j) - entry(j, i)) > kRoundOff * unit(i) * unit(j)) return false;
      rest[i] = entry(i, j);
    }
    for (int p = first; p < columns_ - 1; ++p)
      add_multiple(-column(p)[j], column(p) + j, count - j, rest + j);
    const double pivot = rest[j];
    const bool is_determined = pivot <= 1e-12 * entry(j, j);
    for (int i = j; i < count; ++i) {
      const double allowed = (i == j ? kRoundOff : std::sqrt(kRoundOff)) * unit(i) * unit(j);
      if (is_determined && std::abs(rest[i]) > allowed) return false;
      rest[i] = is_determined ? 0 : rest[i] / std::sqrt(pivot);
    }
  }
  return true;
}

void Gaussian::transform(const double* matrix) {
  for (int j = 0; j < columns_; ++j) {
    std::fill_n(sum_.data(), size_, 0.0);
    for (int i = 0; i < size_; ++i)
      add_multiple(column(j)[i], matrix + i * size_, size_, sum_.data());
    std::copy_n(sum_.data(), size_, column(j));
  }
}

double Gaussian::variance_along(const double* slope) {
  std::fill_n(along_.data(), columns_, 0.0);
  for (int i = 0; i < size_; ++i) {
    for (int j = 0; slope[i] != 0 && j < columns_; ++j) along_[j] += slope[i] * column(j)[i];
  }
  double variance = 0;
  for (int j = 0; j < columns_; ++j) variance += along_[j] * along_[j];
  return variance;
}

// Potter's update.
const double* Gaussian::condition(double innovation, double sigma, double variance) {
  std::fill(sum_.begin(), sum_.end(), 0);
  for (int j = 0; j < columns_; ++j) add_multiple(along_[j], column(j), rows_, sum_.data());
  add_multiple(innovation / variance, sum_.data(), rows_, mean_.data());
  const double shrink = -1 / (variance + sigma * std::sqrt(variance));
  for (int j = 0; j < columns_; ++j)
    add_multiple(shrink * along_[j], sum_.data(), rows_, column(j));
  return sum_.data();
}

// Householder reflections of xi make R lower triangular.
void Gaussian::compress() {
  while (columns_ < size_) add_column();
  for (int i = 0; i < size_; ++i) {
    double square = 0;
    for (int j = i; j < columns_; ++j) {
      along_[j] = column(j)[i];
      square += along_[j] * along_[j];
    }
    // Past that size the reflection's own square would underflow.
    if (square < 1e-280) {
      for (int j = i; j < columns_; ++j) column(j)[i] = 0;
      continue;
    }
    const double length = std::copysign(std::sqrt(square), along_[i]);
    along_[i] += length;
    const double scale = -1 / (length * along_[i]);
    const int below = rows_ - i - 1;
    std::fill_n(sum_.data(), below, 0.0);
    for (int j = i; j < columns_; ++j)
      add_multiple(along_[j], column(j) + i + 1, below, sum_.data());
    for (int j = i; j < columns_; ++j) {
      add_multiple(scale * along_[j], sum_.data(), below, column(j) + i + 1);
      column(j)[i] = j == i ? -length : 0;
    }
  }
  if (rows_ == size_) columns_ = size_;
}

void Gaussian::board_passengers() {
  columns_ = size_;
  std::fill(mean_.begin() + size_, mean_.end(), 0);
  for (int j = 0; j < size_; ++j) {
    for (int i = size_; i < rows_; ++i) column(j)[i] = i - size_ == j ? 1 : 0;
  }
}

double Gaussian::variance(int i) const {
  double sum = 0;
  for (int j = 0; j < columns_; ++j) sum += column(j)[i] * column(j)[i];
  return sum;
}

void Gaussian::write_covariance(int count, double* covariance) const {
  std::fill_n(covariance, count * count, 0.0);
  for (int j = 0; j < columns_; ++j) {
    for (int i = 0; i < count; ++i)
      add_multiple(column(j)[i], column(j), count, covariance + i * count);
  }
}

bool Gaussian::is_finite() const {
  double sum = 0;
  for (int i = 0; i < size_; ++i) sum += mean_[i];
  for (int j = 0; j < columns_; ++j) {
    for (int i = 0; i < size_; ++i) sum += column(j)[i] * column(j)[i];
  }
  return std::isfinite(sum);
}

}  // namespace d3roc::detail
