// The part of the risk that the spread of the noise makes.
#pragma once

#include "kernels/simd/lanes.hpp"

namespace d3roc::D3ROC_ISA {

/// Sums -log(1 - theta e) / (2 theta) over pivots with one logarithm, accurately down to theta = 0.
template <class T>
class LogDeterminant {
 public:
  explicit LogDeterminant(const T& theta) : theta_(theta) {}

  /// Returns the pivot.
  D3ROC_INLINE T add(const T& exposure) {
    const T pivot = 1.0 - theta_ * exposure;
    deficit_ += exposure * product_;
    product_ *= pivot;
    return pivot;
  }

  D3ROC_INLINE void avoid_underflow() {
    if (any(product_ > T(0.0) && product_ < T(1e-100))) total();
  }

  D3ROC_INLINE T total() {
    sum_ += collapse(theta_, product_, deficit_);
    product_ = 1.0;
    deficit_ = 0.0;
    return sum_;
  }

 private:
  __attribute__((noinline)) static T collapse(T theta, T product, T deficit) {
    T result(0.0);
    for (int i = 0; i < kWidth<T>; ++i) {
      const double shortfall = lane(theta, i) * lane(deficit, i);
      // Below 1e-4 four terms of the series are exact, and 1 - shortfall would lose digits.
      const double series = 1 + shortfall * (1.0 / 2 + shortfall * (1.0 / 3 + shortfall / 4));
      set_lane(result, i,
               shortfall < 1e-4 ? 0.5 * lane(deficit, i) * series
                                : -0.5 * std::log(max(lane(product, i), 1e-300)) / lane(theta, i));
    }
    return result;
  }

  T theta_;
  T product_ = 1.0;  // always 1 - theta * deficit_
  T deficit_ = 0.0;
  T sum_ = 0.0;
};

}  // namespace d3roc::D3ROC_ISA
