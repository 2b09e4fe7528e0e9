// The control step of one stage: minimise k' H k / 2 + g' k within a box, and give clamped
// controls zero gain (Tassa, Mansard and Todorov, 2014). A primal active-set method, in which
// masks stand for the sets so that every lane follows its own.
#pragma once

#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// target = -source H^-1 over the free controls, and zero on the others. `factor` is BoxQp's.
template <class Factor, class Source, class Target>
D3ROC_INLINE void apply_negative_inverse(const Factor& factor, const Source& source,
                                         Target&& target) {
  constexpr int kSize = Factor::kRows;
  const int size = factor.rows();
  down(target, [&](auto at) D3ROC_INLINED {
    // Where the size is known, a row stays in registers.
    decltype(at(target)) row[kSize < 0 ? 1 : kSize];
    const auto get = [&](int j) D3ROC_INLINED { return kSize < 0 ? at(target, j) : row[j]; };
    for (int j = 0; j < size; ++j) {
      auto sum = at(source, j);
      for (int i = 0; i < j; ++i) sum -= get(i) * factor(j, i);
      if constexpr (kSize < 0) at.set(target, j, sum);
      if constexpr (kSize > 0) row[j] = sum;
    }
    for (int j = size - 1; j >= 0; --j) {
      auto sum = get(j) * -factor(j, j);
      for (int i = size - 1; i > j; --i) sum -= get(i) * factor(i, j);
      at.set(target, j, sum);
      if constexpr (kSize > 0) row[j] = sum;
    }
  });
}

/// k = -H^-1 g over the free controls.
template <class Factor, class Gradient, class Step>
D3ROC_INLINE void free_step(const Factor& factor, const Gradient& g, Step& k) {
  using T = typename Step::Number;
  apply_negative_inverse(factor, View<const T, 1, Factor::kRows>{&g[0], 1, factor.rows()},
                         View<T, 1, Factor::kRows>{&k[0], 1, factor.rows()});
}

/// It goes entry by entry, and reads only the lower triangle of H.
template <class T, int M>
class BoxQp {
 public:
  D3ROC_INLINE BoxQp(Arena<T>& arena, int size)
      : size_(size),
        factor_(arena.template take<M, M>(size, size)),
        free_(arena.template take<M>(size)),
        slope_(arena.template take<M>(size)),
        step_(arena.template take<M>(size)) {}

  /// Lanes in which H was not positive definite.
  D3ROC_INLINE MaskOf<T> singular() const { return singular_; }
  /// Positive for the controls that are not clamped, and else zero.
  D3ROC_INLINE const T& freedom(int i) const { return free_[i]; }
  /// L D L' over the free controls: L below the diagonal, and on it the inverse of D. A clamped
  /// control has a column of zeros.
  D3ROC_INLINE const auto& factor() const { return factor_; }

  template <class Hessian, class Gradient, class Vector>
  D3ROC_INLINE void solve_unbounded(const Hessian& h, const Gradient& g, Vector& k) {
    for (int i = 0; i < size(); ++i) free_[i] = 1.0;
    factorize(h);
    free_step(factor_, g, k);
  }

  /// Only factorises, for the controls whose `is_free` is positive.
  template <class Hessian>
  D3ROC_INLINE void hold(const Hessian& h, const T* is_free) {
    for (int i = 0; i < size(); ++i) free_[i] = is_free[i];
    factorize(h);
  }

  /// Zero must lie in the box.
  template <class Hessian, class Gradient, class Vector>
  D3ROC_INLINE void solve(const Hessian& h, const Gradient& g, const Vector& lower,
                          const Vector& upper, Vector& k) {
    for (int i = 0; i < size(); ++i) {
      const MaskOf<T> held =
          (lower[i] >= T(0.0) && g[i] >= T(0.0)) || (upper[i] <= T(0.0) && g[i] <= T(0.0));
      free_[i] = select(held, T(0.0), T(1.0));
      slope_[i] = g[i];
      k[i] = 0.0;
    }
    for (int changes_left = 4 * size() + 4;; --changes_left) {
      factorize(h);
      if (changes_left == 0) return;
      free_step(factor_, slope_, step_);
      const MaskOf<T> blocked = advance(lower, upper, k);
      MaskOf<T> holds_any = no_lanes<T>();
      for (int i = 0; i < size(); ++i) holds_any = holds_any || free_[i] <= T(0.0);
      if (!any(holds_any)) return;
      for (int i = 0; i < size(); ++i) {
        slope_[i] = g[i];
        for (int j = 0; j < size(); ++j) slope_[i] += (i < j ? h(j, i) : h(i, j)) * k[j];
      }
      const MaskOf<T> released = release(!blocked, lower, upper, k);
      if (!any(blocked || released)) return;
    }
  }

 private:
  D3ROC_INLINE int size() const { return M == kDynamic ? size_ : M; }

  // Above the diagonal it leaves (L D)'.
  template <class Hessian>
  D3ROC_INLINE void factorize(const Hessian& h) {
    for (int j = 0; j < size(); ++j) {
      const auto reduced = [&](int i) D3ROC_INLINED {
        T entry = h(i, j);
        for (int p = 0; p < j; ++p) entry -= factor_(p, i) * factor_(j, p);
        return entry;
      };
      const MaskOf<T> is_free = free_[j] > T(0.0);
      const T pivot = reduced(j);
      singular_ = singular_ || (is_free && pivot <= 1e-14 * h(j, j));
      const T inverse = factor_(j, j) = select(is_free, 1.0 / pivot, T(0.0));
      for (int i = j + 1; i < size(); ++i) factor_(i, j) = inverse * (factor_(j, i) = reduced(i));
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
  Temporary<T, M> free_;
  Temporary<T, M> slope_;
  Temporary<T, M> step_;
  MaskOf<T> singular_ = no_lanes<T>();
};

}  // namespace d3roc::D3ROC_ISA
