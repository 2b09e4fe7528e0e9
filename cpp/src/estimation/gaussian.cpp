#include "estimation/gaussian.hpp"

#include <algorithm>
#include <cmath>

#include "boundary/kernel_table.hpp"
#include "estimation/sum_of_squares.hpp"

namespace d3roc::detail {
namespace {

// Of a variance: what rounding in the user's own filter may leave.
constexpr double kVarianceRoundOff = 1e-7;

inline void add_multiple(double factor, const double* __restrict source, int count,
                         double* __restrict target) {
  if (factor == 0) return;
  for (int i = 0; i < count; ++i) target[i] += factor * source[i];
}

// Writes entry(j) for each j, and returns the sum of their squares. A second loop would read
// vectors from what was just written singly, and stall.
template <class Entry>
double write_and_square(int count, double* target, Entry entry) {
  double even = 0;
  double odd = 0;
  const auto write = [&](int j) {
    const double value = target[j] = entry(j);
    return value * value;
  };
  for (int j = 0; j + 1 < count; j += 2) {
    even += write(j);
    odd += write(j + 1);
  }
  return even + odd + (count % 2 == 1 ? write(count - 1) : 0);
}

}  // namespace

Gaussian::Gaussian(int size, int capacity, int extras)
    : size_(size),
      rows_(size + extras),
      stride_((rows_ + kWidestPiece - 1) / kWidestPiece * kWidestPiece),
      mean_(rows_),
      root_(static_cast<std::size_t>(stride_) * capacity),
      along_(capacity),
      scratch_(static_cast<std::size_t>(stride_) * 2 * kColumnsAtOnce) {}

Gaussian& Gaussian::operator=(const Gaussian& other) {
  if (this == &other) return *this;
  if (size_ != other.size_ || rows_ != other.rows_ || root_.size() != other.root_.size())
    return *this = Gaussian(other);
  columns_ = other.columns_;
  mean_ = other.mean_;
  std::copy_n(other.root_.data(), columns_ * stride_, root_.data());
  return *this;
}

double* Gaussian::add_column() {
  std::fill_n(column(columns_), stride_, 0.0);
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
      if (std::abs(entry(i, j) - entry(j, i)) > kVarianceRoundOff * unit(i) * unit(j)) return false;
      rest[i] = entry(i, j);
    }
    for (int p = first; p < columns_ - 1; ++p)
      add_multiple(-column(p)[j], column(p) + j, count - j, rest + j);
    const double pivot = rest[j];
    const bool is_determined = pivot <= 1e-12 * entry(j, j);
    for (int i = j; i < count; ++i) {
      const double allowed =
          (i == j ? kVarianceRoundOff : std::sqrt(kVarianceRoundOff)) * unit(i) * unit(j);
      if (is_determined && std::abs(rest[i]) > allowed) return false;
      rest[i] = is_determined ? 0 : rest[i] / std::sqrt(pivot);
    }
  }
  return true;
}

void Gaussian::transform(const baseline::Series<double>& matrix, int count) {
  kernels().multiply_columns({column(0), count, columns_, stride_},
                             {matrix[0], count, column(0), stride_, 1, count}, scratch_.data());
}

double Gaussian::variance_along(const double* slope) {
  double* const along = along_.data();
  const std::ptrdiff_t stride = stride_;
  // Most sensors read one state.
  int i = 0;
  while (i + 1 < size_ && slope[i] == 0) ++i;
  const auto term = [&](int row) {
    return [entries = &root_[row], factor = slope[row], stride](int j) {
      return factor * entries[j * stride];
    };
  };
  double variance = write_and_square(columns_, along, term(i));
  while (++i < size_) {
    if (slope[i] == 0) continue;
    variance = write_and_square(columns_, along,
                                [along, own = term(i)](int j) { return along[j] + own(j); });
  }
  return variance;
}

// Potter's update.
const double* Gaussian::condition(double innovation, double sigma, double variance) {
  const double shrink = -1 / (variance + sigma * std::sqrt(variance));
  kernels().reflect_columns({column(0), rows_, columns_, stride_}, along_.data(), shrink,
                            scratch_.data());
  add_multiple(innovation / variance, scratch_.data(), rows_, mean_.data());
  return scratch_.data();
}

void Gaussian::compress() { triangularize(size_); }

void Gaussian::compress_with_extras() { triangularize(rows_); }

// Householder reflections of xi make these first rows of R lower triangular.
void Gaussian::triangularize(int rows) {
  while (columns_ < rows) add_column();
  const auto reflect = kernels().reflect_columns;
  for (int i = 0; i < rows; ++i) {
    const double* const row = column(i) + i;
    const std::ptrdiff_t stride = stride_;
    const double square =
        write_and_square(columns_ - i, &along_[i], [=](int j) { return row[j * stride]; });
    // Past that size the reflection's own square would underflow.
    const double length = square < 1e-280 ? 0 : std::copysign(std::sqrt(square), along_[i]);
    along_[i] += length;
    // What this leaves above the diagonal is cleared at the end.
    const int top = (i + 1) / kWidestPiece * kWidestPiece;
    if (length != 0 && i + 1 < rows_) {
      reflect({column(i) + top, rows_ - top, columns_ - i, stride_}, &along_[i],
              -1 / (length * along_[i]), scratch_.data());
    }
    column(i)[i] = -length;
  }
  for (int j = 1; j < columns_; ++j) std::fill_n(column(j), std::min(j, rows), 0.0);
  if (rows_ == rows) columns_ = rows;
}

void Gaussian::assign_states(const Gaussian& other, int count) {
  std::fill(std::copy_n(other.mean(), count, mean_.begin()), mean_.end(), 0);
  clear_columns();
  for (int j = 0; j < count; ++j) std::copy_n(other.column(j), count, add_column());
}

void Gaussian::scale_error(int i, double factor) {
  for (int j = 0; j < columns_; ++j) column(j)[i] *= factor;
}

void Gaussian::clone_state() {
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
  if (columns_ == 0) std::fill_n(covariance, count * count, 0.0);
  // The last piece of a column would run over the caller's array.
  for (int i = 0; i < count && columns_ > 0; i += kColumnsAtOnce) {
    const int columns = std::min(count - i, kColumnsAtOnce);
    double* const panel = scratch_.data() + stride_ * kColumnsAtOnce;
    kernels().multiply_columns({panel, count, columns, stride_},
                               {column(0), stride_, column(0) + i, 1, stride_, columns_},
                               scratch_.data());
    for (int j = 0; j < columns; ++j)
      std::copy_n(panel + j * stride_, count, covariance + (i + j) * count);
  }
}

bool Gaussian::is_finite() const {
  double sum = 0;
  for (int i = 0; i < size_; ++i) sum += mean_[i];
  for (int j = 0; j < columns_; ++j) sum += sum_of_squares(column(j), size_);
  return std::isfinite(sum);
}

}  // namespace d3roc::detail
