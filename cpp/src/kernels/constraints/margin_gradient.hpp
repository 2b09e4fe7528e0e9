// How the margins change with the plan, where the noise's size depends on the state or the command.
// With it a plan can slow down until its margins fit.
//
// A row's variance at stage t is the sum of |L_s' lambda_(s+1)|^2 over the stages s before it,
// where lambda is the row's gradient, carried back through the closed loop. Only L is
// differentiated. What the loop's own change does to a margin is left to the corrections of a
// trial.
#pragma once

#include "kernels/constraints/penalty.hpp"

namespace d3roc::D3ROC_ISA {

/// The rows that it is given must have kept their gains.
class MarginGradient {
 public:
  MarginGradient(Workspace<double>& w, int rows)
      : w_(w),
        rows_(rows),
        a_(w.n + w.k),
        capacity_(kRowsPerStage * (w.horizon + 1)),
        loops_(Series<double>::unset(w.horizon, a_ * a_)),
        map_slopes_(Series<double>::unset(w.horizon, w.noise.map_slope_size())),
        gradients_(Series<double>::unset(w.horizon, w.n + w.m)),
        of_variance_(Series<double>::unset(w.horizon, w.n + w.m)),
        condensed_(Series<double>::unset(capacity_, w.horizon * w.m)),
        places_(Series<int>::unset(w.horizon + 1, rows)),
        first_variances_(Series<double>::unset(w.horizon + 1, rows)),
        scratch_(5, a_ * (a_ + w.layout.c) + w.layout.c) {}

  /// A filter's predicted corrections are fixed within a step, so they cannot show what a slower
  /// plan gains. Its deviations are taken to change as the process noise's part of them does, from
  /// the trajectory that `is_first`.
  void follow_process_noise(const Iterate<double>& path, bool is_first, RowValues& along) {
    write_loops(path, along);
    double* const P = scratch_[0];
    double* const slope = scratch_[2];
    for (int i = 0; i < a_ * a_; ++i) P[i] = 0;
    for (int t = 1; t <= w_.horizon; ++t) {
      propagate(path, t - 1, P, scratch_[1]);
      for (int row = 0; row < rows_; ++row) {
        write_slope(t, row, along, slope);
        double variance = 0;
        for (int i = 0; i < a_; ++i) variance += slope[i] * row_times(P + i * a_, slope, a_);
        if (is_first) first_variances_[t][row] = variance;
        if (first_variances_[t][row] > 0 && variance >= 0)
          along.deviations[t][row] *= sqrt(variance / first_variances_[t][row]);
      }
    }
  }

  /// For the nominal trajectory's margins that bind or nearly do, as rows in the step's metric.
  void differentiate(const RowValues& along, const Penalty& penalty,
                     const ConstraintPasses& passes) {
    const Iterate<double>& path = *w_.nominal;
    write_loops(path, along);
    for (int t = 0; t < w_.horizon && w_.noise.map_slope_size() > 0; ++t)
      w_.dynamics.noise_map_jacobian(w_.dynamics.model_point(path.z[t]), t, map_slopes_[t]);
    for (int i = 0; i < (w_.horizon + 1) * rows_; ++i) places_[0][i] = -1;
    int count = 0;
    // The tightest come first, in case there is no room for all.
    for (const double reach : {1.1, 2.0}) {
      for (int t = w_.horizon; t > 0; --t) {
        for (int row = 0; row < rows_ && count < capacity_; ++row) {
          const double margin = along.margins[t][row];
          const bool is_near = margin > 0 && along.values[t][row] + reach * margin > 0;
          if (!is_near || places_[t][row] >= 0 || !write_gradients(t, row, along, penalty))
            continue;
          passes.condense_path(t, gradients_, condensed_[count]);
          places_[t][row] = count++;
        }
      }
    }
  }

  /// Adds that of a margin to the constraint's own row.
  void add_to(int t, int row, double* entries) const {
    const int place = places_[t][row];
    for (int i = 0; place >= 0 && i < t * w_.m; ++i) entries[i] += condensed_[place][i];
  }

  /// Of every margin, under the step y.
  void write_changes(const double* y, Series<double>& changes) const {
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int row = 0; row < rows_; ++row) {
        const int place = places_[t][row];
        changes[t][row] = place < 0 ? 0 : ActiveSet::prefix_dot(condensed_[place], y, t * w_.m);
      }
    }
  }

 private:
  static constexpr int kRowsPerStage = 6;

  // F = (A G; 0 rho) + (B; 0) gains, row after row.
  void write_loops(const Iterate<double>& path, const RowValues& along) {
    const int n = w_.n;
    View<double, kDynamic, kDynamic> coupling{scratch_[1], n, w_.k, n};
    for (int t = 0; t < w_.horizon; ++t) {
      double* const F = loops_[t];
      if (w_.k > 0) w_.noise.write_coupling(path.noise, t, coupling);
      for (int i = 0; i < n; ++i) {
        for (int p = 0; p < a_; ++p) {
          double entry = p < n ? path.model.a[t][i * n + p] : coupling(i, p - n);
          for (int j = 0; j < w_.m; ++j)
            entry += path.model.b[t][i * w_.m + j] * along.gains[t][j * a_ + p];
          F[i * a_ + p] = entry;
        }
      }
      for (int i = n; i < a_; ++i) {
        for (int p = 0; p < a_; ++p) F[i * a_ + p] = i == p ? w_.noise.rho()[i - n] : 0;
      }
    }
  }

  // Of the row, by (state, b) under the policy.
  void write_slope(int t, int row, const RowValues& along, double* slope) const {
    const double* by_point = along.jacobians[t] + row * (w_.n + w_.m);
    for (int i = 0; i < a_; ++i) {
      slope[i] = i < w_.n ? by_point[i] : 0;
      for (int j = 0; j < w_.m; ++j) slope[i] += along.gains[t][j * a_ + i] * by_point[w_.n + j];
    }
  }

  // P becomes F P F' + L L'.
  void propagate(const Iterate<double>& path, int t, double* P, double* FP) const {
    const double* F = loops_[t];
    const double* L = path.noise.factor[t];
    for (int i = 0; i < a_ * a_; ++i) FP[i] = row_times(F + i / a_ * a_, P + i % a_ * a_, a_);
    for (int i = 0; i < a_ * a_; ++i) {
      P[i] = row_times(FP + i / a_ * a_, F + i % a_ * a_, a_);
      for (int j = 0; j < w_.layout.c; ++j) P[i] += L[j * a_ + i / a_] * L[j * a_ + i % a_];
    }
  }

  // Of one margin, by the z of each stage before it. False if the noise does not reach it.
  bool write_gradients(int t, int row, const RowValues& along, const Penalty& penalty) {
    const int count = t * (w_.n + w_.m);
    for (int i = 0; i < count; ++i) gradients_[0][i] = 0;
    const detail::Margin capped = penalty.capped_part(t, row, along);
    const double earlier = capped.learned * along.deviations[capped.stage][row];
    add_gradients(t, row, along, along.margins[t][row] - earlier);
    if (earlier > 0) add_gradients(capped.stage, row, along, earlier);
    const double total = row_times(gradients_[0], gradients_[0], count);
    return is_finite(total) && total > 0;
  }

  // Of a `distance` that is proportional to the row's deviation at stage t.
  void add_gradients(int t, int row, const RowValues& along, double distance) {
    double* lambda = scratch_[2];
    double* earlier = scratch_[3];
    write_slope(t, row, along, lambda);
    double variance = 0;
    for (int s = t - 1; s >= 0; --s) {
      variance += differentiate_variance(s, lambda, of_variance_[s]);
      for (int p = 0; p < a_; ++p) {
        earlier[p] = 0;
        for (int i = 0; i < a_; ++i) earlier[p] += loops_[s][i * a_ + p] * lambda[i];
      }
      std::swap(lambda, earlier);
    }
    if (!w_.noise.has_filter()) variance = along.deviations[t][row] * along.deviations[t][row];
    for (int i = 0; i < t * (w_.n + w_.m) && variance > 0; ++i)
      gradients_[0][i] += 0.5 * distance / variance * of_variance_[0][i];
  }

  // Returns what the noise of stage s adds to the variance of lambda' (the next state).
  double differentiate_variance(int s, const double* lambda, double* gradient) {
    const NoisePath<double>& noise = w_.nominal->noise;
    const int c = w_.layout.c;
    double* const by_factor = scratch_[1];
    double* const prices = scratch_[4];
    for (int i = 0; i < w_.n + w_.m; ++i) gradient[i] = 0;
    double variance = 0;
    if (w_.noise.is_diagonal()) {
      for (int j = 0; j < c; ++j) prices[j] = lambda[j] * lambda[j];
      variance = row_times(prices, noise.variance[s], c);
    } else {
      for (int j = 0; j < c; ++j) {
        const double part = row_times(noise.factor[s] + j * a_, lambda, a_);
        variance += part * part;
        for (int i = 0; i < a_; ++i) by_factor[j * a_ + i] = 2 * part * lambda[i];
      }
      w_.noise.price_factor(noise, s, map_slopes_[s], {by_factor, a_, c, a_}, prices, gradient);
    }
    w_.noise.add_variance_slopes(noise, s, prices, gradient);
    return variance;
  }

  Workspace<double>& w_;
  int rows_;
  int a_;
  int capacity_;
  Series<double> loops_;
  Series<double> map_slopes_;
  Series<double> gradients_;
  Series<double> of_variance_;
  Series<double> condensed_;
  Series<int> places_;  ///< of each stage's rows in `condensed_`, or -1
  Series<double> first_variances_;
  Series<double> scratch_;
};

}  // namespace d3roc::D3ROC_ISA
