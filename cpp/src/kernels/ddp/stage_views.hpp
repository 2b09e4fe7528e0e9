// The workspace's arrays for one stage as matrices of known size. The arrays are row-major and the
// views column-major, so a view shows the transpose.
#pragma once

#include "kernels/ddp/workspace.hpp"
#include "kernels/simd/products.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class StageViews {
 protected:
  static constexpr int kN = S::kN;
  static constexpr int kM = S::kM;
  static constexpr int kK = S::kK;
  static constexpr int kA = S::kA;

  explicit StageViews(Workspace<T>& workspace)
      : w_(workspace), sizes_(workspace.template sizes<S>()) {}

  D3ROC_INLINE View<const T, kN, kN> At(int t) const { return {w_.a[t], sizes_.n(), sizes_.n()}; }
  D3ROC_INLINE View<const T, kM, kN> Bt(int t) const { return {w_.b[t], sizes_.m(), sizes_.n()}; }
  D3ROC_INLINE View<const T, kN, kM> Kt(int t) const {
    return {w_.gains[t], sizes_.n(), sizes_.m()};
  }
  D3ROC_INLINE View<const T, kK, kM> Kbt(int t) const {
    return {w_.disturbance_gains[t], sizes_.k(), sizes_.m()};
  }
  /// S~ and s~, of the stage after t.
  D3ROC_INLINE View<const T, kA, kA> tilted_hessian(int t) const {
    return {w_.tilted_hessian[t], sizes_.a(), sizes_.a()};
  }
  D3ROC_INLINE View<const T, kA> tilted_gradient(int t) const {
    return {w_.tilted_gradient[t], sizes_.a()};
  }
  /// Column j of L, when W is not diagonal.
  D3ROC_INLINE View<const T, kA> noise_column(const NoisePath<T>& path, int t, int j) const {
    return {path.factor[t] + j * sizes_.a(), sizes_.a()};
  }
  /// The states that a diagonal W covers.
  D3ROC_INLINE int noisy_states() const { return kN == kDynamic ? w_.layout.states : kN; }
  D3ROC_INLINE bool is_diagonal() const { return kK <= 0 && w_.noise.is_diagonal(); }

  /// product = W vector.
  template <class Vector>
  D3ROC_INLINE void times_covariance(int t, const Vector& vector, Vector& product) const {
    const NoisePath<T>& path = w_.nominal->noise;
    product.fill(0.0);
    if (is_diagonal()) {
      for (int i = 0; i < noisy_states(); ++i) product[i] = path.variance[t][i] * vector[i];
      return;
    }
    for (int j = 0; j < w_.layout.c; ++j) {
      const auto column = noise_column(path, t, j);
      const T along = dot(column, vector);
      for (int i = 0; i < sizes_.a(); ++i) product[i] += column[i] * along;
    }
  }

  /// Adds the gradient of tr(M W(z)) / 2 to `slope`, for M = S~ + theta s~ s~'. Unless W is
  /// diagonal, it also returns that price.
  D3ROC_INLINE T add_noise_gradient(int t, const NoisePath<T>& noise, Arena<T> arena,
                                    T* slope) const {
    const auto hessian = tilted_hessian(t);
    const auto gradient = tilted_gradient(t);
    if (is_diagonal()) {
      const auto weight = [&](int j) {
        return hessian(j, j) + w_.theta * gradient[j] * gradient[j];
      };
      w_.noise.add_diagonal_gradient(noise, t, weight, slope);
      return 0.0;
    }
    const int a = sizes_.a();
    auto ML = arena.template take<kA, kN>(a, sizes_.n());
    T twice = 0.0;
    for (int j = 0; j < w_.layout.c; ++j) {
      const auto l = noise_column(noise, t, j);
      View<T, kA> Ml{&ML(0, j), a};
      const T along = w_.theta * dot(l, gradient);
      for (int i = 0; i < a; ++i) Ml[i] = along * gradient[i];
      add_product(Ml, hessian, l);
      twice += dot(Ml, l);
    }
    w_.noise.add_gradient(noise, t, &ML[0], slope);
    return 0.5 * twice;
  }

  Workspace<T>& w_;
  S sizes_;
};

/// What a class that derives from StageViews<T, S> needs to name its members without `this`.
#define D3ROC_USE_STAGE_VIEWS(T, S)                                                              \
  using Views = StageViews<T, S>;                                                                \
  using Views::At, Views::Bt, Views::Kt, Views::Kbt, Views::kN, Views::kM, Views::kK, Views::kA, \
      Views::tilted_hessian, Views::tilted_gradient, Views::noise_column, Views::noisy_states,   \
      Views::is_diagonal, Views::times_covariance, Views::w_, Views::sizes_

}  // namespace d3roc::D3ROC_ISA
