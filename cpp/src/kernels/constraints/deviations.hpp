// The standard deviation of each constraint under a trajectory's policy and the reference noise.
//
// A margin is for a deviation of several sigma, and the actuators may be unable to answer one that
// large. So each control's feedback is cut to the share that its limits let through at that size.
//
// P is the covariance of the estimate. The state itself also has the estimate's error.
#pragma once

#include "kernels/constraints/constraint_passes.hpp"
#include "kernels/noise/error_growth.hpp"
#include "kernels/passes/stage_views.hpp"

namespace d3roc::D3ROC_ISA {

template <class S>
class Deviations : StageViews<double, S> {
  D3ROC_USE_STAGE_VIEWS(double, S);

 public:
  Deviations(Workspace<double>& w, Iterate<double>& path)
      : Views(w, local_problem(path, 0.0, 0.0)) {}

  void find(const double* quantiles, int rows, RowValues& along, bool keeps_gains) const {
    const int n = sizes_.n();
    const int a = sizes_.a();
    double widest = 0;
    for (int row = 0; row < rows; ++row) widest = max(quantiles[row], widest);
    widest = max(widest, kLeastAmplitude);
    Arena<double> arena(w_.scratch[0]);
    auto P = arena.template take<kA, kA>(a, a);
    auto L = arena.template take<kA, kN>(a, noise_columns());
    auto gains = arena.template take<kA, kM>(a, sizes_.m());
    auto slope = arena.template take<kA>(a);
    const bool is_uncertain = w_.noise.is_uncertain();
    clear(P);
    for (int t = 0;; ++t) {
      clear(gains);
      if (t < w_.horizon) {
        load_gains(t, gains);
        saturate(t, widest, P, arena, gains);
      }
      for (int i = 0; keeps_gains && i < a * sizes_.m(); ++i)
        along.gains[t][i] = gains(i % a, i / a);
      for (int row = 0; row < rows; ++row) {
        if (quantiles[row] == 0 && !is_uncertain) continue;
        const double* by_point = along.jacobians[t] + row * sizes_.z();
        clear(slope);
        load(part<kN>(slope, 0, 0, n), by_point);
        add_vector_product(slope, gains, by_point + n);
        along.deviations[t][row] =
            sqrt(variance(slope, P, arena) + (is_uncertain ? variance_of_error(t, by_point) : 0));
      }
      if (t == w_.horizon) return;
      carry(t, gains, arena, P);
      if (is_uncertain && !w_.noise.has_filter()) {
        add_growth_of_error(local_.path->model.a[t], n, w_.noise.error_covariance(t),
                            w_.layout.states, &P[0], P.stride());
      }
      if (!is_diagonal()) {
        load_noise_factor(t, L);
        add_product<Fill::kLower>(P, L, transposed(L));
      }
      symmetrize(P);
      for (int j = 0; is_diagonal() && j < noisy_states(); ++j)
        P(j, j) += local_.path->noise.variance[t][j];
    }
  }

 private:
  // In standard deviations. It is the rare large ones that saturate a loop and keep it off for
  // long.
  static constexpr double kLeastAmplitude = 3;

  double variance_of_error(int t, const double* slope) const {
    const int states = w_.layout.states;
    double sum = 0;
    for (int i = 0; i < states; ++i) {
      if (slope[i] != 0)
        sum += slope[i] * row_times(w_.noise.error_covariance(t) + i * states, slope, states);
    }
    return max(sum, 0.0);
  }

  template <class Slope, class Covariance>
  D3ROC_INLINE double variance(const Slope& slope, const Covariance& P, Arena<double> arena) const {
    auto weighted = arena.template take<kA>(sizes_.a());
    set_vector_product(weighted, P, slope);
    return max(dot(slope, weighted), 0.0);
  }

  template <class Covariance, class Gains>
  D3ROC_INLINE void saturate(int t, double quantile, const Covariance& P, Arena<double> arena,
                             Gains& gains) const {
    const double* u = local_.path->z[t] + sizes_.n();
    for (int j = 0; j < sizes_.m(); ++j) {
      auto gain = column(gains, j);
      const auto keep_within = [&](double room) {
        room = max(room, 0.0);
        const double square = is_finite(room) ? quantile * quantile * variance(gain, P, arena) : 0;
        if (square <= room * room) return;
        const double share = room / sqrt(square);
        for (int i = 0; i < sizes_.a(); ++i) gain[i] *= share;
      };
      // The widest margins would ask for the whole range, and the plan would chatter to spare it.
      if (quantile <= detail::kWidestUsefulMargin)
        keep_within(min(w_.u_max[j] - u[j], u[j] - w_.u_min[j]));
      if (kN != kDynamic || policy().freedom[t][j] == kHeld || !w_.rate_restrains(t, j)) continue;
      // The same for its change from the command before.
      gain[w_.layout.latest + j] -= 1;
      const double change = u[j] - u[j - sizes_.m()];
      keep_within(min(w_.most_change(t, j) - change, change - w_.least_change(t, j)));
      gain[w_.layout.latest + j] += 1;
    }
  }
};

}  // namespace d3roc::D3ROC_ISA
