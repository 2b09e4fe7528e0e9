// A Gaussian as mean + R xi, with xi standard normal. Its covariance R R' cannot lose its sign.
#pragma once

#include <vector>

#include "kernels/simd/storage.hpp"

namespace d3roc::detail {

/// R is kept column after column. It gains columns up to a capacity, until `compress`.
///
/// Past the `size` states there may be extra variables: variables that no step moves and no sensor
/// reads, but that learn from the states. A smoother lets the last step's xi ride along.
class Gaussian {
 public:
  Gaussian(int size, int capacity, int extras = 0);
  Gaussian(const Gaussian&) = default;
  Gaussian(Gaussian&&) = default;
  /// It copies only the columns that are in use.
  Gaussian& operator=(const Gaussian& other);
  Gaussian& operator=(Gaussian&&) = default;
  ~Gaussian() = default;

  int size() const { return size_; }
  /// With the extra variables.
  int rows() const { return rows_; }
  int columns() const { return columns_; }
  double* mean() { return mean_.data(); }
  const double* mean() const { return mean_.data(); }
  double* column(int j) { return &root_[static_cast<std::size_t>(j) * stride_]; }
  const double* column(int j) const { return &root_[static_cast<std::size_t>(j) * stride_]; }

  void clear_columns() { columns_ = 0; }
  /// Independent noise, which the caller fills in. It starts as zeros.
  double* add_column();
  /// Adds noise of this (count, count) covariance to the first states. False if it is none.
  bool add_covariance(const double* covariance, int count);
  /// The first `count` rows of R become A times them, for A column after column.
  void transform(const baseline::Series<double>& matrix, int count);

  /// Of slope' s. It prepares `condition`.
  double variance_along(const double* slope);
  /// After that: slope' R.
  const double* along() const { return along_.data(); }
  /// Takes a reading of that, with noise of deviation `sigma`, and a total variance that is not
  /// zero. Returns the covariance of each variable with the reading.
  const double* condition(double innovation, double sigma, double variance);

  /// Leaves `size` columns. What the extra variables have beyond them stays in the columns that
  /// follow.
  void compress();
  /// The same over the extra variables too, which leaves as many more columns.
  void compress_with_extras();
  /// Takes the first `count` states of another that is compressed, and leaves the rest at zero for
  /// certain.
  void assign_states(const Gaussian& other, int count);
  /// Multiplies the error of one variable, and keeps its correlations.
  void scale_error(int i, double factor);
  /// Makes the extra variables equal to the present xi. There must be as many as states.
  void clone_state();

  double variance(int i) const;
  /// Of the first `count` states, as (count, count).
  void write_covariance(int count, double* covariance) const;
  bool is_finite() const;

 private:
  void triangularize(int rows);

  int size_;
  int rows_;
  int stride_;  ///< whole pieces, with zeros past the rows
  int columns_ = 0;
  std::vector<double> mean_;
  std::vector<double> root_;
  std::vector<double> along_;  ///< R' slope
  mutable std::vector<double> scratch_;
};

}  // namespace d3roc::detail
