// The risk-sensitive Riccati recursion. docs/method.md has the derivation and the symbols.
//
// V is the value function of the next stage, over (state, b). Each stage first tilts it by the
// noise, and then takes the ordinary iLQR step through Q. A name that ends in t is a transpose.
#pragma once

#include "kernels/passes/control_step.hpp"
#include "kernels/passes/log_determinant.hpp"
#include "kernels/passes/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class Riccati : StageViews<T, S> {
  D3ROC_USE_STAGE_VIEWS(T, S);

 public:
  Riccati(Workspace<T>& workspace, const LocalProblem<T>& local) : Views(workspace, local) {}

  /// With `tilts`, there is no noise, and those are added to each next state's Hessian instead.
  __attribute__((noinline)) BackwardResult<T> backward(const Series<T>* tilts) {
    const int n = sizes_.n();
    const int a = sizes_.a();
    Arena<T> arena(w_.scratch[0]);
    auto hessian = arena.template take<kA, kA>(a, a);
    auto gradient = arena.template take<kA>(a);
    clear(hessian);
    clear(gradient);
    copy(part<kN, kN>(hessian, 0, 0, n, n), part<kN, kN>(cost_hessian(w_.horizon), 0, 0, n, n));
    load(part<kN>(gradient, 0, 0, n), (*local_.gradient)[w_.horizon]);

    BackwardResult<T> result{0.0, 0.0, 0.0, no_lanes<T>(), no_lanes<T>()};
    LogDeterminant<T> determinant(local_.theta);
    // What nothing will read would only crowd the cache.
    const bool is_tilted = any(local_.theta > T(0.0));
    const bool has_adjoint = is_tilted || w_.noise.has_gradient() || w_.is_analyzed;
    for (int t = w_.horizon - 1; t >= 0; --t) {
      if (!kIsPack<T> && w_.gaps.are_open)
        add_vector_product(gradient, part<kA, kN>(hessian, 0, 0, a, n), w_.gaps.values[t + 1]);
      if (tilts) {
        add_multiple(hessian, View<const T, kA, kA>{(*tilts)[t], a, a}, 1.0);
      } else {
        if (is_tilted) store(hessian, policy().hessian[t]);
        tilt(t, arena, hessian, gradient, determinant, result);
        if (!any(!result.broke)) break;
        if (has_adjoint) store(hessian, policy().tilted_hessian[t]);
      }
      store(gradient, policy().tilted_gradient[t]);
      minimize(t, !tilts, arena, hessian, gradient, result);
    }
    result.log_det_term = determinant.total();
    // The first stage's A reaches nothing but its gains. Zero times NaN is NaN.
    for (int i = 0; i < n * sizes_.m(); ++i) result.promised += 0.0 * policy().gains[0][i];
    return result;
  }

 private:
  /// A column l of L. For a diagonal W it is an axis, and `variance` has its squared length.
  struct Shock {
    T variance;
    T exposure;  ///< l' S l
    T along;     ///< l' s
  };

  // S~ = (I - theta S W)^-1 S and s~ = (I - theta S W)^-1 s. The pivots are those of the Cholesky
  // factorisation of I - theta L' S L, so W is never inverted. Taking two columns of L at a time
  // halves the chain of divisions, and the passes over S.
  template <class Hessian, class Gradient>
  D3ROC_INLINE void tilt(int t, Arena<T> arena, Hessian& hessian, Gradient& gradient,
                         LogDeterminant<T>& determinant, BackwardResult<T>& result) const {
    const T theta = local_.theta;
    const bool is_neutral = !any(theta > T(0.0));
    auto both = arena.template take<kA, 2>(sizes_.a(), 2);  // S l
    auto first = column(both, 0);
    auto second = column(both, 1);
    const auto absorb = [&](const Shock& one, const Shock& other, const T& overlap) D3ROC_INLINED {
      const T weights[] = {theta * one.variance, theta * other.variance};
      const T pivot = determinant.add(one.variance * one.exposure);
      if (is_neutral) return void(determinant.add(other.variance * other.exposure));
      const T both_pivots = pivot * (1.0 - weights[1] * other.exposure) -
                            (weights[0] * overlap) * (weights[1] * overlap);
      result.broke = result.broke || pivot <= T(0.0) || both_pivots <= T(0.0);
      const T gains[] = {weights[0] / pivot, weights[1] * pivot / both_pivots};
      // The second shock meets the S that the first has tilted.
      const T share = gains[0] * overlap;
      const T along = other.along + share * one.along;
      determinant.add(other.variance * (other.exposure + share * overlap));
      add_multiple(second, first, share);
      add_squares(hessian, first, gains[0], second, gains[1]);
      const T pushes[] = {gains[0] * one.along, gains[1] * along};
      assign(gradient, [&](auto at, int) D3ROC_INLINED {
        return at(gradient) + pushes[0] * at(first) + pushes[1] * at(second);
      });
      result.gradient_term += 0.5 * (pushes[0] * one.along + pushes[1] * along);
    };

    // The last of an odd number is paired with itself, at no variance.
    if (is_diagonal()) {
      const T* variances = local_.path->noise.variance[t];
      const int count = noisy_states();
#pragma GCC unroll 2
      for (int i = 0; i < count; i += 2) {
        while (!S::kIsFixed && i + 1 < count && !any(variances[i] != T(0.0))) ++i;
        const int j = i + 1 < count ? i + 1 : i;
        copy(first, column(hessian, i));
        copy(second, column(hessian, j));
        absorb({variances[i], hessian(i, i), gradient[i]},
               {j > i ? variances[j] : T(0.0), hessian(j, j), gradient[j]}, T(hessian(j, i)));
      }
    } else if (kA < 0 && is_neutral) {
      add_exposure(t, arena, hessian, determinant);
    } else {
      for (int i = 0; i < w_.layout.shocks; i += 2) {
        const bool is_pair = i + 1 < w_.layout.shocks;
        const auto l = noise_column(t, i);
        const auto next = noise_column(t, is_pair ? i + 1 : i);
        if constexpr (kA < 0) {
          set_product(both, hessian,
                      View<const T, kA, 2>{&l[0], l.rows(), 2, is_pair ? l.rows() : 0});
        } else {
          set_vector_product(first, hessian, l);
          set_vector_product(second, hessian, next);
        }
        absorb({1.0, dot(l, first), dot(l, gradient)},
               {is_pair ? 1.0 : 0.0, dot(next, second), dot(next, gradient)}, dot(next, first));
      }
    }
    determinant.avoid_underflow();
  }

  // At theta = 0 the noise only adds the trace of L' S L.
  template <class Hessian>
  D3ROC_INLINE void add_exposure(int t, Arena<T> arena, const Hessian& hessian,
                                 LogDeterminant<T>& determinant) const {
    if constexpr (kA < 0) {
      const int a = sizes_.a();
      const View<const T, kA, kDynamic> L{&noise_column(t, 0)[0], a, noise_columns()};
      auto SL = arena.template take<kA, kDynamic>(a, L.cols());
      set_product(SL, hessian, L);
      T trace = 0.0;
      for (int j = 0; j < L.cols(); ++j) trace += dot(column(SL, j), column(L, j));
      determinant.add(trace);
    }
  }

  using Source = typename SparseRows<T>::Source;

  // target = left J.
  template <class Target, class Left, class Transpose>
  D3ROC_INLINE static void multiply_on_right(Target& target, Left left, const Transpose& Jt,
                                             const SparseRows<T>& sparse) {
    if constexpr (!S::kIsFixed) left.column_count = sparse.first();
    set_product(target, left, transposed(Jt));
    if constexpr (!S::kIsFixed) {
      if (!sparse.is_empty())
        sparse.add_on_right(any_size<typename SparseRows<T>::Target>(target),
                            any_size<Source>(left), any_size<Source>(Jt));
    }
  }

  // target = base + J' right.
  template <Fill How, class Target, class Base, class Transpose, class Right>
  D3ROC_INLINE static void multiply_on_left(Target& target, const Base& base, Transpose Jt,
                                            const SparseRows<T>& sparse, const Right& right) {
    if constexpr (!S::kIsFixed) Jt.column_count = sparse.first();
    set_sum<How>(target, base, Jt, right);
    if constexpr (!S::kIsFixed) {
      if (!sparse.is_empty())
        sparse.add_on_left(any_size<typename SparseRows<T>::Target>(target), any_size<Source>(Jt),
                           any_size<Source>(right), How == Fill::kLower);
    }
  }

  // The iLQR step on S~ and s~. It writes this stage's S and s into `hessian` and `gradient`.
  template <class Hessian, class Gradient>
  D3ROC_INLINE void minimize(int t, bool has_noise, Arena<T> arena, Hessian& hessian,
                             Gradient& gradient, BackwardResult<T>& result) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const T* lz = (*local_.gradient)[t];
    const auto lzz = cost_hessian(t);
    const auto Vxx = part<kN, kN>(hessian, 0, 0, n, n);
    const auto Vx = part<kN>(gradient, 0, 0, n);
    auto VxxA = arena.template take<kN, kN>(n, n);
    auto VxxB = arena.template take<kN, kM>(n, m);
    auto Qxx = arena.template take<kN, kN>(n, n);
    auto Qxu = arena.template take<kN, kM>(n, m);
    auto Quu = arena.template take<kM, kM>(m, m);
    auto Qx = arena.template take<kN>(n);
    auto Qu = arena.template take<kM>(m);
    auto gains = arena.template take<kN, kM>(n, m);  // K'

    // The control's chain of scalar work comes early, so that the products can overlap it.
    multiply_on_right(VxxB, Vxx, Bt(t), w_.sparse_b);
    set_vector_sum(Qu, View<const T, kM>{lz + n, m}, Bt(t), Vx);
    multiply_on_left<Fill::kLower>(Quu, part<kM, kM>(lzz, n, n, m, m), Bt(t), w_.sparse_b, VxxB);
    multiply_on_left<Fill::kWhole>(Qxu, part<kN, kM>(lzz, 0, n, n, m), At(t), w_.sparse_a, VxxB);
    const bool follows_commands =
        take_control_step(w_, local_, t, Quu, Qu, Qxu, gains, arena, result);
    set_vector_sum(Qx, View<const T, kN>{lz, n}, At(t), Vx);
    multiply_on_right(VxxA, Vxx, At(t), w_.sparse_a);
    // Without a disturbance nothing reads Vxx any more.
    const bool is_in_place = !S::kIsFixed && sizes_.k() == 0;
    if constexpr (!S::kIsFixed) Qxx = is_in_place ? hessian : Qxx;
    multiply_on_left<Fill::kLower>(Qxx, part<kN, kN>(lzz, 0, 0, n, n), At(t), w_.sparse_a, VxxA);
    add_product<Fill::kLower>(Qxx, Qxu, transposed(gains));
    store(gains, policy().gains[t]);
    // The paper's s without its terms in k, which cancel unless k runs into a limit. So s belongs
    // to the policy that is returned, and k always leads downhill.
    add_vector_product(Qx, gains, Qu);
    if (any(local_.damping > T(0.0)) || follows_commands) {
      // Otherwise K' (Quu K + Qux) vanishes.
      symmetrize(Quu);
      add_product(Qxu, gains, Quu);
      add_product<Fill::kLower>(Qxx, gains, transposed(Qxu));
    }
    symmetrize(Qxx);
    if constexpr (kK != 0) {
      if (sizes_.k() > 0 && has_noise) minimize_for_disturbance(t, arena, Qu, hessian, gradient);
    }
    if (!is_in_place) copy(part<kN, kN>(hessian, 0, 0, n, n), Qxx);
    copy(part<kN>(gradient, 0, 0, n), Qx);
  }

  // The blocks of the step that concern b. It moves the state by G and itself by rho, and no
  // control moves it, so they cost far less than a dense step of the joint size.
  template <class Vector, class Hessian, class Gradient>
  D3ROC_INLINE void minimize_for_disturbance(int t, Arena<T> arena, const Vector& Qu,
                                             Hessian& hessian, Gradient& gradient) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const int k = sizes_.k();
    const double* rho = w_.noise.rho();
    auto G = arena.template take<kN, kK>(n, k);
    auto decayed = arena.template take<kN, kK>(n, k);  // Vxb rho
    auto pushed = arena.template take<kN, kK>(n, k);   // Vxx G + Vxb rho
    auto Gt = arena.template take<kK, kN>(k, n);
    auto pushed_t = arena.template take<kK, kN>(k, n);
    auto Qxb = arena.template take<kN, kK>(n, k);
    auto Qbu = arena.template take<kK, kM>(k, m);
    auto Qbb = arena.template take<kK, kK>(k, k);
    auto Qb = arena.template take<kK>(k);
    auto gains = arena.template take<kK, kM>(k, m);
    auto Vxb = part<kN, kK>(hessian, 0, n, n, k);
    auto Vbb = part<kK, kK>(hessian, n, n, k, k);
    w_.noise.write_coupling(local_.path->noise, t, G);
    for (int j = 0; j < k; ++j) {
      for (int i = 0; i < k; ++i) Qbb(i, j) = rho[i] * rho[j] * Vbb(i, j);
      Qb[j] = rho[j] * gradient[n + j];
    }
    assign(decayed, [&](auto at, int j) D3ROC_INLINED { return at(Vxb, j) * rho[j]; });
    set_sum(pushed, decayed, part<kN, kN>(hessian, 0, 0, n, n), G);
    set_transpose(Gt, G);
    set_transpose(pushed_t, pushed);
    set_product(Qxb, At(t), pushed);
    set_product(Qbu, pushed_t, transposed(Bt(t)));
    add_product<Fill::kLower>(Qbb, pushed_t, G);
    add_product<Fill::kLower>(Qbb, Gt, decayed);
    add_vector_product(Qb, Gt, gradient);

    apply_negative_inverse(control_factor(t), Qbu, gains);
    store(gains, policy().disturbance_gains[t]);
    add_product(Qxb, Kt(t), transposed(Qbu));
    add_product<Fill::kLower>(Qbb, Qbu, transposed(gains));
    add_vector_product(Qb, gains, Qu);
    symmetrize(Qbb);
    copy(Vxb, Qxb);
    set_transpose(part<kK, kN>(hessian, n, 0, k, n), Qxb);
    copy(Vbb, Qbb);
    copy(part<kK>(gradient, n, 0, k), Qb);
  }
};

}  // namespace d3roc::D3ROC_ISA
