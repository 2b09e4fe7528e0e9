// The equations of the built-in models. A function that fills a matrix writes only the entries
// that can be non-zero.
#pragma once

#include "boundary/equations.hpp"
#include "kernels/simd/storage.hpp"
#include "kernels/simd/trigonometry.hpp"
#include "kernels/simd/vector_products.hpp"

namespace d3roc::D3ROC_ISA {

/// At one point. Its step and its Jacobians share the sines and cosines.
template <class T>
class CarMotion {
 public:
  template <class Length>
  D3ROC_INLINE CarMotion(double dt, Length length, const T* z)
      : dt_(dt), rate_(dt / length), z_(z), heading_(sin_cos(z[2])) {
    const SinCos<T> steer = sin_cos(z[5]);
    tangent_ = steer.sin / steer.cos;
  }

  D3ROC_INLINE void step(T* next) const {
    const T distance = dt_ * z_[3];
    next[0] = z_[0] + distance * heading_.cos;
    next[1] = z_[1] + distance * heading_.sin;
    next[2] = z_[2] + (rate_ * z_[3]) * tangent_;
    next[3] = z_[3] + dt_ * z_[4];
  }

  D3ROC_INLINE void jacobians(T* a, T* b) const {
    const T speed = z_[3];
    a[0] = a[5] = a[10] = a[15] = 1.0;
    a[2] = -dt_ * speed * heading_.sin;
    a[3] = dt_ * heading_.cos;
    a[6] = dt_ * speed * heading_.cos;
    a[7] = dt_ * heading_.sin;
    a[11] = rate_ * tangent_;
    b[5] = rate_ * speed * (1.0 + tangent_ * tangent_);
    b[6] = dt_;
  }

 private:
  double dt_;
  T rate_;
  const T* z_;
  SinCos<T> heading_;
  T tangent_;
};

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
class UnicycleMotion {
 public:
  D3ROC_INLINE UnicycleMotion(double dt, const T* z) : dt_(dt), z_(z), heading_(sin_cos(z[2])) {}

  D3ROC_INLINE void step(T* next) const {
    const T distance = dt_ * z_[3];
    next[0] = z_[0] + distance * heading_.cos;
    next[1] = z_[1] + distance * heading_.sin;
    next[2] = z_[2] + dt_ * z_[4];
  }

  D3ROC_INLINE void jacobians(T* a, T* b) const {
    a[0] = a[4] = a[8] = 1.0;
    a[2] = -dt_ * z_[3] * heading_.sin;
    a[5] = dt_ * z_[3] * heading_.cos;
    b[0] = dt_ * heading_.cos;
    b[2] = dt_ * heading_.sin;
    b[5] = dt_;
  }

 private:
  double dt_;
  const T* z_;
  SinCos<T> heading_;
};

template <class T>
class LinearStep {
 public:
  LinearStep(const ModelShape& shape, const detail::Equations& linear)
      : n_(shape.states),
        size_(n_ + shape.controls),
        columns_(size_, padded(n_)),
        next_(1, padded(n_)),
        constant_(1, n_) {
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < size_; ++j)
        columns_[j][i] = j < n_ ? linear.a[i * n_ + j] : linear.b[i * (size_ - n_) + j - n_];
      if (linear.center.empty()) continue;
      constant_[0][i] = linear.center[i];
      for (int j = 0; j < size_; ++j) constant_[0][i] -= columns_[j][i] * linear.center[j];
    }
  }

  void operator()(const T* z, T* next) {
    const View<const double, kDynamic, kDynamic> both{columns_[0], n_, size_, padded(n_)};
    set_vector_product(Arena<T>(next_[0]).template take<kDynamic>(n_), both, z);
    for (int i = 0; i < n_; ++i) next[i] = next_[0][i] + constant_[0][i];
  }

 private:
  int n_;
  int size_;
  Series<double> columns_;  ///< of (A B)
  Series<T> next_;
  Series<double> constant_;
};

}  // namespace d3roc::D3ROC_ISA
