// The step for another gradient, on the matrices that a backward pass has left. It is a recursion
// of vectors alone.
#pragma once

#include "kernels/passes/box_qp.hpp"
#include "kernels/passes/passes.hpp"
#include "kernels/passes/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class T, class S>
class Substitution : StageViews<T, S> {
  D3ROC_USE_STAGE_VIEWS(T, S);

 public:
  Substitution(Workspace<T>& workspace, const LocalProblem<T>& local) : Views(workspace, local) {}

  /// With `writes_step`, the policy's Qu and k become those of the new gradient. `costates`,
  /// if given, get the value's gradient by each next state.
  Substituted<T> backward(bool writes_step, Series<T>* costates) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const Series<T>& gradient = *local_.gradient;
    Arena<T> arena(w_.scratch[0]);
    auto Vx = arena.template take<kN>(n);
    auto Qx = arena.template take<kN>(n);
    auto Qu = arena.template take<kM>(m);
    auto k = arena.template take<kM>(m);
    load(Vx, gradient[w_.horizon]);
    Substituted<T> result{0.0, !no_lanes<T>()};
    for (int t = w_.horizon - 1; t >= 0; --t) {
      if (costates) store(Vx, (*costates)[t]);
      set_vector_sum(Qx, View<const T, kN>{gradient[t], n}, At(t), Vx);
      set_vector_sum(Qu, View<const T, kM>{gradient[t] + n, m}, Bt(t), Vx);
      set_vector_sum(Vx, Qx, Kt(t), Qu);
      free_step(control_factor(t), Qu, k);
      for (int j = 0; j < m; ++j) result.promised -= 0.5 * k[j] * Qu[j];
      if (!writes_step) continue;
      for (int j = 0; j < m; ++j) {
        policy().control_gradient[t][j] = Qu[j];
        policy().feed_forward[t][j] = k[j];
        result.keeps_limits = result.keeps_limits && fits(t, j, Qu[j], k[j]);
      }
    }
    return result;
  }

 private:
  // A free control must stay within its limits, and a held one must press on the one it is at.
  D3ROC_INLINE MaskOf<T> fits(int t, int j, const T& slope, const T& step) const {
    const T u = local_.path->z[t][sizes_.n() + j] + step;
    const T lower = w_.u_min[j];
    const T upper = w_.u_max[j];
    return (policy().freedom[t][j] > T(0.0) && u > lower && u < upper) ||
           (policy().freedom[t][j] <= T(0.0) &&
            ((u <= lower && slope >= T(0.0)) || (u >= upper && slope <= T(0.0))));
  }
};

}  // namespace d3roc::D3ROC_ISA
