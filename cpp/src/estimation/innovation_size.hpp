// How large one step's innovations were, beside the size that had been learned before them.
#pragma once

#include <algorithm>
#include <cmath>

namespace d3roc::detail {

/// Of the present variance: the most that one outlier counts for.
constexpr double kLargestSquare = 25;

struct InnovationSize {
  void add(double standardized) {
    if (std::isnan(standardized)) return;
    squares += std::min(standardized * standardized, kLargestSquare);
    ++count;
  }

  double squares = 0;
  int count = 0;
};

}  // namespace d3roc::detail
