// How large one step's innovations were, beside the size that had been learned before them.
#pragma once

#include <algorithm>
#include <cmath>

namespace d3roc::detail {

/// In standard deviations: the most that one outlier counts for in a running size.
constexpr double kLargestInnovation = 5;

struct InnovationSize {
  void add(double standardized) {
    if (std::isnan(standardized)) return;
    magnitudes += std::min(std::abs(standardized), kLargestInnovation);
    ++count;
  }

  /// Their standard deviation. From magnitudes, one component's spike moves it less than from
  /// squares.
  double scale() const {
    constexpr double kGaussianMagnitude = 0.7978845608028654;
    return magnitudes / count / kGaussianMagnitude;
  }

  double magnitudes = 0;
  int count = 0;
};

}  // namespace d3roc::detail
