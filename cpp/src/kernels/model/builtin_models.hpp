// The equations of the built-in models. A function that fills a matrix writes only the entries
// that can be non-zero.
#pragma once

#include "d3roc/model.hpp"
#include "kernels/simd/storage.hpp"
#include "kernels/simd/trigonometry.hpp"
#include "kernels/simd/vector_products.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
D3ROC_INLINE void car_step(const Car& car, const T* x, const T* u, T* next) {
  const SinCos<T> heading = sin_cos(x[2]);
  const SinCos<T> steer = sin_cos(u[1]);
  const T distance = car.dt() * x[3];
  next[0] = x[0] + distance * heading.cos;
  next[1] = x[1] + distance * heading.sin;
  next[2] = x[2] + distance * steer.sin / (steer.cos * car.length());
  next[3] = x[3] + car.dt() * u[0];
}

template <class T>
D3ROC_INLINE void car_jacobians(const Car& car, const T* x, const T* u, T* a, T* b) {
  const SinCos<T> heading = sin_cos(x[2]);
  const SinCos<T> steer = sin_cos(u[1]);
  const T tangent = steer.sin / steer.cos;
  const double dt = car.dt();
  const double rate = dt / car.length();
  a[0] = a[5] = a[10] = a[15] = 1.0;
  a[2] = -dt * x[3] * heading.sin;
  a[3] = dt * heading.cos;
  a[6] = dt * x[3] * heading.cos;
  a[7] = dt * heading.sin;
  a[11] = rate * tangent;
  b[5] = rate * x[3] * (1.0 + tangent * tangent);
  b[6] = dt;
}

template <class T>
void car_noise_map(const T* x, T* g) {
  const SinCos<T> heading = sin_cos(x[2]);
  g[0] = g[5] = heading.cos;
  g[1] = -heading.sin;
  g[4] = heading.sin;
  g[10] = g[15] = 1.0;
}

template <class T>
void car_noise_map_jacobian(const T* x, T* dg) {
  const SinCos<T> heading = sin_cos(x[2]);
  T* by_yaw = dg + 32;
  by_yaw[0] = by_yaw[5] = -heading.sin;
  by_yaw[1] = -heading.cos;
  by_yaw[4] = heading.cos;
}

template <class T>
D3ROC_INLINE void unicycle_step(const Unicycle& unicycle, const T* x, const T* u, T* next) {
  const SinCos<T> heading = sin_cos(x[2]);
  const T distance = unicycle.dt() * u[0];
  next[0] = x[0] + distance * heading.cos;
  next[1] = x[1] + distance * heading.sin;
  next[2] = x[2] + unicycle.dt() * u[1];
}

template <class T>
D3ROC_INLINE void unicycle_jacobians(const Unicycle& unicycle, const T* x, const T* u, T* a, T* b) {
  const SinCos<T> heading = sin_cos(x[2]);
  const double dt = unicycle.dt();
  a[0] = a[4] = a[8] = 1.0;
  a[2] = -dt * u[0] * heading.sin;
  a[5] = dt * u[0] * heading.cos;
  b[0] = dt * heading.cos;
  b[2] = dt * heading.sin;
  b[5] = dt;
}

template <class T>
class LinearStep {
 public:
  explicit LinearStep(const Linear& linear)
      : n_(linear.shape().states),
        size_(n_ + linear.shape().controls),
        columns_(size_, padded(n_)),
        next_(1, padded(n_)) {
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < size_; ++j)
        columns_[j][i] = j < n_ ? linear.a()[i * n_ + j] : linear.b()[i * (size_ - n_) + j - n_];
    }
  }

  void operator()(const T* z, T* next) {
    const View<const double, kDynamic, kDynamic> both{columns_[0], n_, size_, padded(n_)};
    set_vector_product(Arena<T>(next_[0]).template take<kDynamic>(n_), both, z);
    for (int i = 0; i < n_; ++i) next[i] = next_[0][i];
  }

 private:
  int n_;
  int size_;
  Series<double> columns_;  ///< of (A B)
  Series<T> next_;
};

}  // namespace d3roc::D3ROC_ISA
