// A model's `step` and its Jacobians under given parameters, without allocation.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "boundary/equations.hpp"
#include "boundary/integrator.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/model/lane_by_lane.hpp"

namespace d3roc::detail {

/// A point is (x, u).
class ModelFunction {
 public:
  explicit ModelFunction(const Model& model)
      : tapes_(Equations::of(model).any_tapes()),
        callback_(model),
        n_(model.shape().states),
        m_(model.shape().controls),
        registers_(tapes_ ? std::max(tapes_->step.registers(), tapes_->jacobians.registers()) : 0) {
  }

  void value(const double* point, const double* parameters, double* result) {
    if (tapes_) return run(tapes_->step, point, parameters, result, nullptr);
    std::fill_n(result, n_, kNaN);  // a point that is not finite is skipped
    callback_.step(point, parameters, result);
  }

  /// The Jacobian by x (n, n), and then that by u (n, m).
  void slopes(const double* point, const double* parameters, double* result) {
    if (tapes_) return run(tapes_->jacobians, point, parameters, result, result + n_ * n_);
    std::fill_n(result, n_ * (n_ + m_), kNaN);
    callback_.jacobians(point, parameters, result, result + n_ * n_);
  }

  /// Chains such slopes to `inner` (n, n + m), the derivative of the point's x by a step's (x, u).
  void chain(const double* slopes, const double* inner, double* result) const {
    const int width = n_ + m_;
    for (int row = 0; row < n_; ++row, result += width) {
      std::copy_n(slopes + n_ * n_ + row * m_, m_, std::fill_n(result, n_, 0.0));
      for (int k = 0; k < n_; ++k) {
        for (int j = 0; j < width; ++j) result[j] += slopes[row * n_ + k] * inner[k * width + j];
      }
    }
  }

  /// Such a derivative at the start of a step: (I, 0).
  void start_chain(double* derivative) const {
    std::fill_n(derivative, n_ * (n_ + m_), 0.0);
    for (int i = 0; i < n_; ++i) derivative[i * (n_ + m_ + 1)] = 1;
  }

  void split_chain(const double* derivative, double* a, double* b) const {
    for (int i = 0; i < n_; ++i, derivative += n_ + m_) {
      std::copy_n(derivative, n_, a + i * n_);
      std::copy_n(derivative + n_, m_, b + i * m_);
    }
  }

 private:
  static constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

  void run(const Tape& tape, const double* point, const double* parameters, double* first,
           double* second) {
    const double* inputs[] = {point, point + n_, parameters};
    double* outputs[] = {first, second};
    baseline::run_tape(tape, inputs, outputs, registers_.data());
  }

  const TapeModel::Tapes* tapes_;
  baseline::LaneByLane<double> callback_;
  int n_;
  int m_;
  std::vector<double> registers_;
};

}  // namespace d3roc::detail
