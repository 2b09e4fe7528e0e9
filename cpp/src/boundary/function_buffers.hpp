// The memory through which a solver calls one Function. The points lie side by side, so that a
// kernel moves all its lanes at once.
#pragma once

#include <memory>
#include <vector>

#include "d3roc/function.hpp"

namespace d3roc::detail {

class FunctionBuffers {
 public:
  /// A row of the problem's parameters has `row_length` numbers.
  FunctionBuffers(const Function& function, int most_points, int row_length);
  FunctionBuffers(FunctionBuffers&&) noexcept;
  ~FunctionBuffers();

  // For the caller to fill, with an entry for each point.
  int* stages() { return batch_.stages_; }
  double* inputs(int j) { return batch_.inputs_ + j * batch_.stride_; }

  /// `parameters` points at the function's own in the row of stage zero.
  void evaluate(int points, const double* parameters, bool ignores_negatives);
  void linearize(int points, const double* parameters);
  void write_curvature(const double* parameters, const double* multipliers, double* hessian);

  const double* values(int row) const { return &batch_.value(0, row); }
  const double* slopes(int row, int j) const { return &batch_.slope(0, row, j); }

 private:
  const Batch& batch_of(int points, const double* parameters, bool ignores_negatives = false);
  void differentiate();

  const Function& function_;
  std::unique_ptr<FunctionWorkspace> workspace_;
  std::vector<int> stages_;
  std::vector<double> numbers_;
  Batch batch_;
};

}  // namespace d3roc::detail
