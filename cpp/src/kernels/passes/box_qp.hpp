// The control step of one stage: minimise k' H k / 2 + g' k within a box, and give clamped
// controls zero gain (Tassa, Mansard and Todorov, 2014). A primal active-set method, in which
// masks stand for the sets so that every lane follows its own.
#pragma once

#include "kernels/simd/products.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, int M>
class BoxQp {
 public:
  D3ROC_INLINE BoxQp(Arena<T>& arena, int size)
      : size_(size),
        factor_(arena.template take<M, M>(size, size)),
        inverse_pivots_(arena.template take<M>(size)),
        free_(arena.template take<M>(size)),
        slope_(arena.template take<M>(size)),
        step_(arena.template take<M>(size)) {}

  /// Lanes in which H was not positive definite.
  D3ROC_INLINE MaskOf<T> singular() const { return singular_; }

  template <class Hessian, class Vector>
  D3ROC_INLINE void solve_unbounded(const Hessian& h, const Vector& g, Vector& k) {
    free_.fill(1.0);
    factorize(h);
    free_step(g, k);
  }

  /// Positive for the controls that are not clamped, and else zero.
  D3ROC_INLINE const T* freedom() const { return &free_[0]; }

  /// k = -H^-1 g over the free controls.
  template <class Vector>
  D3ROC_INLINE void free_step(const Vector& g, Vector& k) const {
    k.load(&g[0]);
    apply_negative_inverse(View<T, 1, M>{&k[0], 1, size()});
  }

  /// Prepares `apply_negative_inverse`, for the controls whose `is_free` is positive.
  template <class Hessian>
  D3ROC_INLINE void hold(const Hessian& h, const T* is_free) {
    free_.load(is_free);
    factorize(h);
  }

  /// Zero must lie in the box.
  template <class Hessian, class Vector>
  D3ROC_INLINE void solve(const Hessian& h, const Vector& g, const Vector& lower,
                          const Vector& upper, Vector& k) {
    k.fill(0.0);
    slope_.load(&g[0]);
    for (int i = 0; i < size(); ++i) {
      const MaskOf<T> held =
          (lower[i] >= T(0.0) && g[i] >= T(0.0)) || (upper[i] <= T(0.0) && g[i] <= T(0.0));
      free_[i] = select(held, T(0.0), T(1.0));
    }
    for (int changes_left = 4 * size() + 4;; --changes_left) {
      factorize(h);
      if (changes_left == 0) return;
      free_step(slope_, step_);
      const MaskOf<T> blocked = advance(lower, upper, k);
      slope_.load(&g[0]);
      add_product(slope_, h, k);
      const MaskOf<T> released = release(!blocked, lower, upper, k);
      if (!any(blocked || released)) return;
    }
  }

  /// Turns each row r of `rows` into -r H^-1 over the free controls, and zero on the others.
  template <class Rows>
  D3ROC_INLINE void apply_negative_inverse(Rows&& rows) const {
    const auto subtract = [&](int to, int from, const T& multiple) {
      for (int r = 0; r < rows.rows(); ++r) rows(r, to) -= rows(r, from) * multiple;
    };
    for (int j = 0; j < size(); ++j) {
      for (int i = 0; i < j; ++i) subtract(j, i, factor_(j, i));
    }
    for (int j = size() - 1; j >= 0; --j) {
      for (int r = 0; r < rows.rows(); ++r) rows(r, j) *= -inverse_pivots_[j];
      for (int i = j + 1; i < size(); ++i) subtract(j, i, factor_(i, j));
    }
  }

 private:
  D3ROC_INLINE int size() const { return M == kDynamic ? size_ : M; }

  // L D L' over the free controls. A clamped one has a zero column and a zero inverse pivot.
  template <class Hessian>
  D3ROC_INLINE void factorize(const Hessian& h) {
    factor_.load(&h[0]);
    for (int j = 0; j < size(); ++j) {
      const MaskOf<T> is_free = free_[j] > T(0.0);
      singular_ = singular_ || (is_free && factor_(j, j) <= 1e-14 * h(j, j));
      inverse_pivots_[j] = select(is_free, 1.0 / factor_(j, j), T(0.0));
      for (int k = j + 1; k < size(); ++k) {
        const T multiplier = factor_(k, j) * inverse_pivots_[j];
        for (int i = k; i < size(); ++i) factor_(i, k) -= factor_(i, j) * multiplier;
        factor_(k, j) = multiplier;
      }
    }
  }

  // Takes the Newton step as far as the box allows, and clamps what stops it.
  template <class Vector>
  D3ROC_INLINE MaskOf<T> advance(const Vector& lower, const Vector& upper, Vector& k) {
    MaskOf<T> blocked = no_lanes<T>();
    for (int i = 0; i < size(); ++i) {
      blocked = blocked || k[i] + step_[i] < lower[i] || k[i] + step_[i] > upper[i];
    }
    if (!any(blocked)) {
      for (int i = 0; i < size(); ++i) k[i] += step_[i];
      return blocked;
    }
    const auto bound = [&](int i) { return select(step_[i] > T(0.0), upper[i], lower[i]); };
    T length = 1.0;
    for (int i = 0; i < size(); ++i) {
      slope_[i] = select(step_[i] != T(0.0), (bound(i) - k[i]) / step_[i], T(kInfinity));
      length = min(slope_[i], length);
    }
    for (int i = 0; i < size(); ++i) {
      const MaskOf<T> stops = slope_[i] <= length;
      k[i] = select(stops, bound(i), k[i] + length * step_[i]);
      free_[i] = select(stops, T(0.0), free_[i]);
    }
    return blocked;
  }

  // Frees the first clamped control that would rather move inwards.
  template <class Vector>
  D3ROC_INLINE MaskOf<T> release(const MaskOf<T>& eligible, const Vector& lower,
                                 const Vector& upper, const Vector& k) {
    MaskOf<T> released = no_lanes<T>();
    for (int i = 0; i < size(); ++i) {
      const MaskOf<T> inwards =
          (slope_[i] < T(0.0) && k[i] < upper[i]) || (slope_[i] > T(0.0) && k[i] > lower[i]);
      const MaskOf<T> frees = eligible && !released && free_[i] <= T(0.0) && inwards;
      free_[i] = select(frees, T(1.0), free_[i]);
      released = released || frees;
    }
    return released;
  }

  int size_;
  Temporary<T, M, M> factor_;
  Temporary<T, M> inverse_pivots_;
  Temporary<T, M> free_;
  Temporary<T, M> slope_;
  Temporary<T, M> step_;
  MaskOf<T> singular_ = no_lanes<T>();
};

}  // namespace d3roc::D3ROC_ISA
