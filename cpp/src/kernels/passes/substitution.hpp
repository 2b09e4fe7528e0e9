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

  /// With `writes_step`, the policy's Qu and k become those of the new gradient.
  Substituted<T> backward(bool writes_step) {
    const int n = sizes_.n();
    const int m = sizes_.m();
    const Series<T>& gradient = *local_.gradient;
    Arena<T> arena(w_.scratch[0]);
    auto Vx = arena.template take<kN>(n);
    auto Qx = arena.template take<kN>(n);
    auto Qu = arena.template take<kM>(m);
    auto k = arena.template take<kM>(m);
    BoxQp<T, kM> qp(arena, m);
    Vx.load(gradient[w_.horizon]);
    Substituted<T> result{0.0, !no_lanes<T>()};
    for (int t = w_.horizon - 1; t >= 0; --t) {
      Qx.load(gradient[t]);
      Qu.load(gradient[t] + n);
      add_product(Qx, At(t), Vx);
      add_product(Qu, Bt(t), Vx);
      add_product(Qx, Kt(t), Qu);
      Vx.load(&Qx[0]);
      qp.hold(View<const T, kM, kM>{policy().control_hessian[t], m, m}, policy().freedom[t]);
      qp.free_step(Qu, k);
      result.promised -= 0.5 * dot(k, Qu);
      if (!writes_step) continue;
      Qu.store(policy().control_gradient[t]);
      k.store(policy().feed_forward[t]);
      for (int j = 0; j < m; ++j)
        result.keeps_limits = result.keeps_limits && fits(t, j, Qu[j], k[j]);
    }
    return result;
  }

 private:
  // A free control must stay within its limits, and a held one must press on the one it is at.
  D3ROC_INLINE MaskOf<T> fits(int t, int j, const T& slope, const T& step) const {
    const T u = local_.path->z[t][sizes_.n() + j] + step;
    const T lower = w_.problem.u_min()[j];
    const T upper = w_.problem.u_max()[j];
    return (policy().freedom[t][j] > T(0.0) && u > lower && u < upper) ||
           (policy().freedom[t][j] <= T(0.0) &&
            ((u <= lower && slope >= T(0.0)) || (u >= upper && slope <= T(0.0))));
  }
};

}  // namespace d3roc::D3ROC_ISA
