// A model that is a C++ class or a Python function, on doubles or packs. z is its own (x, u),
// and p its parameters.
#pragma once

#include "d3roc/model.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// For central differences. The cube root of the rounding unit balances truncation against
/// rounding. The step grows only slowly with the coordinate, which may be far from the origin.
inline double difference_step(double coordinate) {
  return 6e-6 * max(max(1.0, std::cbrt(abs(coordinate))), 1e-4 * abs(coordinate));
}

/// Calls a user's model one lane at a time, and differentiates it if it cannot.
template <class T>
class LaneByLane {
 public:
  explicit LaneByLane(const Model& model)
      : model_(model),
        n_(model.shape().states),
        m_(model.shape().controls),
        map_size_(n_ * model.shape().noise_map_columns),
        point_(1, n_ + m_),
        result_(1, (n_ + map_size_) * (n_ + m_)),
        probes_(2, n_ + map_size_) {}

  void step(const T* z, const double* p, T* next) {
    each_lane(z, [&](int index) {
      model_.step_with(x(), u(), p, result_[0]);
      scatter(result_[0], n_, index, next);
    });
  }

  void jacobians(const T* z, const double* p, T* a, T* b) {
    double* by_state = result_[0];
    double* by_control = by_state + n_ * n_;
    each_lane(z, [&](int index) {
      if (!model_.jacobians_with(x(), u(), p, by_state, by_control)) {
        differentiate(&Model::step_with, p, n_, [&](int row, int column, double slope) {
          (column < n_ ? by_state[row * n_ + column] : by_control[row * m_ + column - n_]) = slope;
        });
      }
      scatter(by_state, n_ * n_, index, a);
      scatter(by_control, n_ * m_, index, b);
    });
  }

  void noise_map(const T* z, const double* p, T* g) {
    each_lane(z, [&](int index) {
      model_.noise_map_with(x(), u(), p, result_[0]);
      scatter(result_[0], map_size_, index, g);
    });
  }

  void noise_map_jacobian(const T* z, const double* p, T* dg) {
    each_lane(z, [&](int index) {
      if (!model_.noise_map_jacobian_with(x(), u(), p, result_[0])) {
        differentiate(&Model::noise_map_with, p, map_size_, [&](int row, int column, double slope) {
          result_[0][column * map_size_ + row] = slope;
        });
      }
      scatter(result_[0], map_size_ * (n_ + m_), index, dg);
    });
  }

 private:
  using Method = void (Model::*)(const double*, const double*, const double*, double*) const;

  const double* x() const { return point_[0]; }
  const double* u() const { return point_[0] + n_; }

  // A lane that is no longer finite is skipped: its cost is not finite either, and the user's
  // code should not have to expect NaN.
  template <class Body>
  void each_lane(const T* z, Body body) {
    for (int index = 0; index < kWidth<T>; ++index) {
      bool finite = true;
      for (int i = 0; i < n_ + m_; ++i) {
        point_[0][i] = lane(z[i], index);
        finite = finite && is_finite(point_[0][i]);
      }
      if (finite) body(index);
    }
  }

  static void scatter(const double* source, int size, int index, T* target) {
    for (int i = 0; i < size; ++i) set_lane(target[i], index, source[i]);
  }

  template <class Store>
  void differentiate(Method function, const double* p, int size, Store store) {
    for (int column = 0; column < n_ + m_; ++column) {
      double& coordinate = point_[0][column];
      const double center = coordinate;
      const double step = difference_step(center);
      const double above = coordinate = center + step;
      (model_.*function)(x(), u(), p, probes_[0]);
      const double below = coordinate = center - step;
      (model_.*function)(x(), u(), p, probes_[1]);
      coordinate = center;
      for (int row = 0; row < size; ++row) {
        store(row, column, (probes_[0][row] - probes_[1][row]) / (above - below));
      }
    }
  }

  const Model& model_;
  int n_;
  int m_;
  int map_size_;
  Series<double> point_;
  Series<double> result_;
  Series<double> probes_;
};

}  // namespace d3roc::D3ROC_ISA
