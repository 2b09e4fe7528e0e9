// Gaussian elimination with row pivoting. Unlike Eigen's, it allocates nothing at any size.
#pragma once

#include <cstddef>
#include <vector>

namespace d3roc::detail {

class LinearSystem {
 public:
  explicit LinearSystem(int size);

  /// Of the matrix, until `factorize`.
  double& operator()(int row, int column) {
    return entries_[static_cast<std::size_t>(row) * size_ + column];
  }
  void factorize();
  /// In place, for (size, columns) right-hand sides. A singular matrix leaves them not finite.
  void solve(double* sides, int columns = 1);

 private:
  int size_;
  std::vector<double> entries_;
  std::vector<int> pivots_;
};

}  // namespace d3roc::detail
