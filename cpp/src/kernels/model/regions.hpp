// State limits and obstacles, as costs and as constraints see them alike.
#pragma once

#include "d3roc/cost.hpp"
#include "d3roc/regions.hpp"
#include "kernels/model/geometry.hpp"

namespace d3roc::D3ROC_ISA {

/// The form of a state that its limits are for: an angle nearest their middle, and a quaternion
/// whose scalar part is not negative. `slope` is its derivative by the state.
template <class T>
T limited_value(const ModelShape& shape, const StateLimit& limit, const T* x, T& slope) {
  slope = 1.0;
  for (const int angle : shape.angles) {
    if (angle != limit.state || !is_finite(limit.upper - limit.lower)) continue;
    const double middle = 0.5 * (limit.lower + limit.upper);
    return middle + wrap_angle(x[angle] - middle);
  }
  for (const Quaternion& quaternion : shape.quaternions) {
    for (const int part : quaternion) {
      if (part == limit.state) slope = select(x[quaternion[0]] < T(0.0), T(-1.0), T(1.0));
    }
  }
  return slope * x[limit.state];
}

/// Past its last row it keeps that. It takes its own numbers off `parameters`.
inline StateLimit limit_at(const StageLimit& limit, int stage, const double*& parameters) {
  const auto side = [&](const std::vector<double>& rows, const std::string& name) {
    const int last = static_cast<int>(rows.size()) - 1;
    return name.empty() ? rows[stage < last ? stage : last] : *parameters++;
  };
  const double lower = side(limit.lower, limit.lower_name);
  return {limit.state, lower, side(limit.upper, limit.upper_name), limit.weight};
}

template <class T>
class Ball {
 public:
  /// Past the end of its path, an obstacle stays where it is.
  Ball(const Obstacle& obstacle, int stage, const T* x)
      : states_(obstacle.states.data()), size_(static_cast<int>(obstacle.states.size())), x_(x) {
    const int last = static_cast<int>(obstacle.center.size()) - size_;
    center_ = obstacle.center.data() + (stage * size_ < last ? stage * size_ : last);
    T squared = 0.0;
    for (int i = 0; i < size_; ++i) squared += offset(x, i) * offset(x, i);
    distance_ = sqrt(squared);
    depth_ = obstacle.radius - distance_;
  }

  int size() const { return size_; }
  /// Negative outside.
  const T& depth() const { return depth_; }
  /// At the very centre every direction leads out: this takes the first axis.
  T outward(int i) const {
    return select(distance_ > T(0.0), offset(x_, i) / distance_, T(i == 0 ? 1.0 : 0.0));
  }

  /// Whether `start`, the point and the centre lie on one line, so that no side is preferred.
  MaskOf<T> is_head_on_from(const T* start) const {
    T along = 0.0;
    T squared = 0.0;
    for (int i = 0; i < size_; ++i) {
      along += offset(start, i) * outward(i);
      squared += offset(start, i) * offset(start, i);
    }
    return along * along >= (1 - 1e-6) * squared;
  }

 private:
  T offset(const T* x, int i) const { return x[states_[i]] - center_[i]; }

  const int* states_;
  int size_;
  const T* x_;
  const double* center_;
  T distance_;
  T depth_;
};

}  // namespace d3roc::D3ROC_ISA
