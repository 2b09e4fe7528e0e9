#include "boundary/function_buffers.hpp"

#include <algorithm>

#include "kernels/model/lane_by_lane.hpp"

namespace d3roc::detail {

FunctionBuffers::FunctionBuffers(const Function& function, int most_points, int row_length)
    : function_(function), workspace_(function.make_workspace()), stages_(most_points) {
  const std::size_t width = function.inputs().size();
  // The first block is for `differentiate`.
  numbers_.resize((width + 1) * (function.rows() + 1) * most_points);
  batch_.width_ = static_cast<int>(width);
  batch_.stride_ = most_points;
  batch_.row_length_ = row_length;
  batch_.stages_ = stages_.data();
  batch_.inputs_ = numbers_.data() + most_points;
  batch_.values_ = batch_.inputs_ + width * most_points;
  batch_.slopes_ = batch_.values_ + function.rows() * batch_.stride_;
  batch_.workspace_ = workspace_.get();
}

FunctionBuffers::FunctionBuffers(FunctionBuffers&&) noexcept = default;
FunctionBuffers::~FunctionBuffers() = default;

const Batch& FunctionBuffers::batch_of(int points, const double* parameters,
                                       bool ignores_negatives) {
  batch_.ignores_negatives_ = ignores_negatives;
  batch_.size_ = points;
  batch_.parameters_ = parameters;
  return batch_;
}

void FunctionBuffers::evaluate(int points, const double* parameters, bool ignores_negatives) {
  function_.evaluate(batch_of(points, parameters, ignores_negatives));
}

void FunctionBuffers::linearize(int points, const double* parameters) {
  if (!function_.linearize(batch_of(points, parameters))) differentiate();
}

void FunctionBuffers::write_curvature(const double* parameters, const double* multipliers,
                                      double* hessian) {
  function_.write_curvature(batch_of(1, parameters), multipliers, hessian);
}

// By central differences, at all points at once.
void FunctionBuffers::differentiate() {
  double* const centers = numbers_.data();
  for (int j = 0; j < batch_.width_; ++j) {
    std::copy_n(inputs(j), batch_.size(), centers);
    for (const double side : {1.0, -1.0}) {
      for (int i = 0; i < batch_.size(); ++i)
        inputs(j)[i] = centers[i] + side * baseline::difference_step(centers[i]);
      function_.evaluate(batch_);
      for (int i = 0; i < batch_.size(); ++i) {
        const double span = 2 * (centers[i] - inputs(j)[i]);
        for (int row = 0; row < function_.rows(); ++row) {
          double& slope = batch_.slope(i, row, j);
          slope = side > 0 ? batch_.value(i, row) : (slope - batch_.value(i, row)) / span;
        }
      }
    }
    std::copy_n(centers, batch_.size(), inputs(j));
  }
  function_.evaluate(batch_);
}

}  // namespace d3roc::detail
