// The step for all stages at once: the quadratic program that the backward pass's model, any
// further curvature and the linearised constraints make, solved exactly; and the merit function for
// it.
//
// Multipliers never enter the backward pass, so they cannot raise the risk or cause a breakdown.
// Every row is divided by how far the step can move it, so its units play no part.
#pragma once

#include "kernels/constraints/active_set.hpp"
#include "kernels/constraints/constraint_terms.hpp"
#include "kernels/constraints/step_metric.hpp"
#include "kernels/policy/omitted_curvature.hpp"
#include "kernels/policy/policy_passes.hpp"
#include "kernels/policy/propagation.hpp"

namespace d3roc::D3ROC_ISA {

template <class S>
class ConstrainedStep : StageViews<double, S> {
  D3ROC_USE_STAGE_VIEWS(double, S);

 public:
  ConstrainedStep(Workspace<double>& w, const detail::Setup& setup, Propagation<S>& propagation)
      : Views(w),
        propagation_(propagation),
        terms_(w),
        metric_(w),
        omitted_(w),
        costates_(w.horizon, w.n),
        rows_(terms_.rows()),
        kinds_(1, 2 * rows_ + 4 * w.m),
        limit_gradients_(4 * w.m, w.n + w.m),
        kind_count_(list_kinds(setup)),
        tolerance_(min(max(setup.settings.tolerance, 1e-8), kTolerance)),
        values_(w.horizon + 1, rows_),
        trial_values_(1, rows_),
        jacobians_(w.horizon + 1, rows_ * (w.n + w.m)),
        margins_(w.horizon + 1, rows_),
        scales_(1, rows_),
        entries_(w.horizon + 1, kind_count_),
        step_(Series<double>::unset(1, w.horizon * w.m)),
        active_(capacity(), w.horizon * w.m) {}

  void forget() {
    passes_ = close_passes_ = 0;
    has_curvature_ = false;
    for (int i = 0; i < (w_.horizon + 1) * rows_; ++i) margins_[0][i] = 0;
  }

  int curvature_size() const { return omitted_.size(); }

  ConstrainedResult solve(double scale, bool remeasures) {
    const double total = linearize();
    if (!is_finite(total)) return {total, 0, 0, false};
    if (has_margins_) tighten();
    if (remeasures) measure_curvature();
    is_concave_ = false;
    if (has_curvature_ || (terms_.may_curve() && passes_ > 0)) {
      add_curvature();
      // A vast curvature can drown the cost's own in rounding errors.
      const double* step = metric_.free_step();
      if (!(row_times(step, step, w_.horizon * w_.m) < 1e12 * scale)) metric_.take_backward_pass();
    } else {
      metric_.take_backward_pass();
    }
    measure_rows(scale);
    solve_program();
    ++passes_;
    const ConstrainedResult result = conclude();
    if (result.promised < 1e-3 * scale) ++close_passes_;
    return result;
  }

  /// The Lagrangian's terms, and a penalty on ending elsewhere than the program predicts.
  double merit(const Trajectory<double>& path) {
    double sum = 0;
    for (int t = 0; t <= w_.horizon && rows_ > 0; ++t) {
      terms_.evaluate(path.z[t], t, trial_values_[0], nullptr);
      each_miss(t, trial_values_[0], [&](const Entry& entry, const Scale& scale, double miss) {
        sum += miss * (entry.multiplier + 0.5 * kPenalty * miss / scale.compliance);
      });
    }
    return sum;
  }

  void report(detail::Result& result) const {
    bool is_hopeless = false;
    double worst = 0;
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int row = 0; row < rows_; ++row) {
        // The first kinds are the bare rows. Within n stages a control reaches all that it can.
        const Entry& entry = entries_[t][row];
        const double value = values_[t][row];
        if (entry.state == kImmovable && t < w_.n) continue;
        result.violation = max(value, result.violation);
        const double allowed = scales_[0][row].allowed;
        if (value <= allowed) continue;
        is_hopeless = is_hopeless || entry.state == kImmovable || entry.predicted > allowed;
        result.is_concave = result.is_concave || entry.state == kImmovable;
        if (value <= worst) continue;
        worst = value;
        result.violated_constraint = terms_.owner(row);
        result.violated_stage = t;
      }
    }
    if (is_hopeless && result.status != Status::kDeadline) result.status = Status::kInfeasible;
    result.is_concave = result.is_concave || is_concave_;
    for (int i = 0; i < active_.size(); ++i) {
      const int row = kind_of(active_[i].id).row;
      result.is_concave =
          result.is_concave || (row >= 0 && terms_.is_head_on(row, active_[i].id / kind_count_));
    }
  }

 private:
  // How rows give way in a conflict: margins first, then constraints, and the actuators never.
  static constexpr double kMarginSoftness = 3e-5;
  static constexpr double kSoftness = 1e-10;
  static constexpr double kLimitSoftness = 1e-14;
  static constexpr double kTolerance = 1e-5;
  static constexpr double kPenalty = 10;
  static constexpr int kMostActive = 1000;

  /// A sort of row, of which each stage has one.
  struct Kind {
    int row = -1;                      ///< of the constraints; or -1 for a limit on a control
    double quantile = 0;               ///< standard deviations by which it is tightened
    const double* gradient = nullptr;  ///< for a limit, which is gradient' z <= bound
    double bound = 0;
  };

  enum State : std::uint8_t { kIdle, kActive, kImmovable };

  struct Entry {
    State state = kIdle;
    double value = 0;
    double predicted = 0;  ///< after the step
    double multiplier = 0;
  };

  /// Of one row of the constraints, along the whole horizon.
  struct Scale {
    double compliance = 0;  ///< the square of how far a step of unit length can move it
    double reach = 0;       ///< how far it would move for the whole of the risk
    double tolerance = 0;   ///< for convergence
    double allowed = 0;     ///< beyond which it counts as broken
  };

  int list_kinds(const detail::Setup& setup) {
    Kind* next = kinds_[0];
    for (int row = 0; row < rows_; ++row) (next++)->row = row;
    for (int row = 0; row < rows_; ++row) {
      if (setup.margins[terms_.owner(row)] == 0) continue;
      has_margins_ = true;
      next->row = row;
      (next++)->quantile = setup.margins[terms_.owner(row)];
    }
    constraint_kinds_ = static_cast<int>(next - kinds_[0]);
    for (int i = 0; i < 4 * w_.m; ++i) {
      const int j = i / 4;
      const double side = i % 2 == 0 ? -1 : 1;
      const bool is_rate = i % 4 >= 2;
      const double bound = is_rate    ? w_.problem.du_max()[j]
                           : side < 0 ? -w_.problem.u_min()[j]
                                      : w_.problem.u_max()[j];
      if (!is_finite(bound)) continue;
      limit_gradients_[i][w_.n + j] = side;
      if (is_rate) limit_gradients_[i][w_.layout.latest + j] = -side;
      next->gradient = limit_gradients_[i];
      (next++)->bound = bound;
    }
    return static_cast<int>(next - kinds_[0]);
  }

  int capacity() const {
    const double all = (w_.horizon + 1.0) * (constraint_kinds_ + 2 * w_.m);
    return static_cast<int>(min(all, kMostActive));
  }

  const Kind& kind_of(int id) const { return kinds_[0][id % kind_count_]; }
  Entry& entry_of(int id) { return entries_[0][id]; }
  D3ROC_INLINE const double* gradient(int t, const Kind& kind) const {
    return kind.row < 0 ? kind.gradient : jacobians_[t] + kind.row * sizes_.z();
  }

  /// Returns a sum that is finite only if everything is.
  double linearize() {
    double total = 0;
    for (int t = 0; t <= w_.horizon && rows_ > 0; ++t) {
      terms_.evaluate(w_.nominal->z[t], t, values_[t], jacobians_[t]);
      for (int row = 0; row < rows_; ++row) {
        if (!terms_.applies(row, t)) continue;
        const double* slope = jacobians_[t] + row * sizes_.z();
        total += max(-1.0, values_[t][row]) + row_times(slope, slope, sizes_.z());
      }
    }
    return total;
  }

  // The deviation of each row under the policy. Which controls saturate changes the gains by jumps,
  // so the iteration could cycle between two plans: late in a solve, margins only grow.
  void tighten() {
    const int n = sizes_.n();
    const bool only_grows = close_passes_ > 6;
    propagation_.each_covariance([&](int t, const auto& P, Arena<double> arena) {
      auto slope = arena.template take<kA>(sizes_.a());
      auto weighted = arena.template take<kA>(sizes_.a());
      for (int i = rows_; i < constraint_kinds_; ++i) {
        const Kind& kind = kinds_[0][i];
        const double* by_point = gradient(t, kind);
        for (int p = 0; p < sizes_.a(); ++p) slope[p] = p < n ? by_point[p] : 0;
        for (int j = 0; j < sizes_.m() && t < w_.horizon; ++j) {
          if (by_point[n + j] == 0) continue;
          for (int p = 0; p < n; ++p) slope[p] += Kt(t)(p, j) * by_point[n + j];
          for (int p = 0; p < sizes_.k(); ++p) {
            slope[n + p] += w_.disturbance_gains[t][j * sizes_.k() + p] * by_point[n + j];
          }
        }
        set_product(weighted, P, slope);
        double& margin = margins_[t][kind.row];
        margin =
            max(kind.quantile * sqrt(max(dot(slope, weighted), 0.0)), only_grows ? margin : 0.0);
      }
    });
  }

  // The costates are the risk's, and those of the last program's multipliers.
  void measure_curvature() {
    const int n = sizes_.n();
    propagation_.shift_divergence(&costates_);
    Arena<double> arena(w_.scratch[0]);
    auto costate = arena.template take<kN>(n);
    auto Qx = arena.template take<kN>(n);
    auto Qu = arena.template take<kM>(sizes_.m());
    for (int t = w_.horizon; t > 0 && passes_ > 0; --t) {
      Qx.fill(0.0);
      Qu.fill(0.0);
      for (int i = 0; i < kind_count_; ++i) {
        const double multiplier = entries_[t][i].multiplier;
        const double* slope = gradient(t, kinds_[0][i]);
        for (int p = 0; p < n && multiplier != 0; ++p) Qx[p] += multiplier * slope[p];
        for (int p = 0; p < sizes_.m() && multiplier != 0; ++p) Qu[p] += multiplier * slope[n + p];
      }
      if (t < w_.horizon) {
        add_product(Qx, At(t), costate);
        add_product(Qu, Bt(t), costate);
        add_product(Qx, Kt(t), Qu);
      }
      costate.load(&Qx[0]);
      for (int p = 0; p < n; ++p) costates_[t - 1][p] += costate[p];
    }
    omitted_.measure(costates_);
    has_curvature_ = true;
  }

  void add_curvature() {
    double* const multipliers = trial_values_[0];
    metric_.take_backward_pass([&](int t, double* hessian) {
      if (has_curvature_) omitted_.add_to(t, hessian);
      if (!terms_.may_curve() || passes_ == 0) return;
      for (int row = 0; row < rows_; ++row) multipliers[row] = 0;
      for (int i = 0; i < constraint_kinds_; ++i)
        multipliers[kinds_[0][i].row] += entries_[t][i].multiplier;
      is_concave_ = terms_.add_curvature(w_.nominal->z[t], t, multipliers, hessian) || is_concave_;
    });
  }

  // Each row is measured a little after the stage where it is tightest, which a control may barely
  // reach.
  void measure_rows(double scale) {
    for (int row = 0; row < rows_; ++row) {
      int tightest = w_.horizon;
      for (int t = w_.horizon - 1; t >= 0; --t) {
        if (values_[t][row] + margins_[t][row] > values_[tightest][row] + margins_[tightest][row])
          tightest = t;
      }
      const int last = terms_.applies(row, w_.horizon) ? w_.horizon : w_.horizon - 1;
      const int stage = tightest + w_.n < last ? tightest + w_.n : last;
      Scale& own = scales_[0][row];
      own.compliance = 0;
      for (const int t : {stage, tightest}) {
        if (own.compliance > 0) break;
        const int length = metric_.pull_back(t, gradient(t, kinds_[0][row]), step_[0]);
        own.compliance = ActiveSet::prefix_dot(step_[0], step_[0], length);
      }
      own.compliance = max(own.compliance, 1e-200);
      const double excess = max(values_[tightest][row] + margins_[tightest][row], 0.0);
      own.reach = max(sqrt(own.compliance * scale), excess);
      // A far goal makes the reach very long. The size of the row's own terms limits it.
      double terms = abs(values_[stage][row]) + margins_[stage][row];
      const double* slope = gradient(tightest, kinds_[0][row]);
      for (int i = 0; i < sizes_.z(); ++i) terms += abs(slope[i] * w_.nominal->z[tightest][i]);
      const double size = min(own.reach, max(terms, 1e-2 * own.reach));
      own.tolerance = tolerance_ * size;
      own.allowed = 20 * kTolerance * size;
    }
  }

  void solve_program() {
    // The rows that were active, or at first those that are nearly so, are the likeliest.
    active_.clear();
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int i = 0; i < kind_count_; ++i) {
        const Kind& kind = kinds_[0][i];
        Entry& entry = entries_[t][i];
        const bool was_active = entry.state == kActive;
        entry = Entry();
        entry.value =
            kind.row >= 0    ? values_[t][kind.row] + (i >= rows_ ? margins_[t][kind.row] : 0)
            : t < w_.horizon ? row_times(kind.gradient, w_.nominal->z[t], sizes_.z()) - kind.bound
                             : -kInfinity;
        const bool is_near = kind.row >= 0 ? entry.value > -3e-3 * scales_[0][kind.row].reach
                                           : entry.value >= -1e-9 * abs(kind.bound);
        const bool has_twin = i < rows_ && margins_[t][i] > 0;
        if (passes_ > 0 ? was_active : is_near && !has_twin) activate(t, i);
      }
    }
    for (int round = 0; round < 3 * kMostActive; ++round) {
      active_.solve([&](int id) { entry_of(id).state = kIdle; });
      for (int i = 0; i < w_.horizon * w_.m; ++i) step_[0][i] = metric_.free_step()[i];
      active_.add_solution(step_[0]);
      metric_.follow(step_[0], [](int /*t*/, double* /*dz*/) {});
      if (round > 50 + 4 * active_.size() || !activate_most_violated()) break;
    }
  }

  D3ROC_INLINE double change(int t, const Kind& kind) const {
    return row_times(gradient(t, kind), metric_.step(t), sizes_.z());
  }

  // One of each kind, since a kind's neighbours in time are nearly parallel. Returns whether any.
  bool activate_most_violated() {
    bool has_added = false;
    for (int i = kind_count_ - 1; i >= 0; --i) {
      const Kind& kind = kinds_[0][i];
      // Constraints wait for their margins, which mostly take care of them.
      if (i == rows_ - 1 && has_added && has_margins_) break;
      for (bool is_done = false; !is_done;) {
        double worst =
            kind.row >= 0 ? 0.1 * scales_[0][kind.row].tolerance : 1e-12 * abs(kind.bound);
        int stage = -1;
        for (int t = 0; t <= w_.horizon; ++t) {
          const double predicted = entries_[t][i].value + change(t, kind);
          if (entries_[t][i].state != kIdle || !(predicted > worst)) continue;
          worst = predicted;
          stage = t;
        }
        if (stage < 0 || active_.is_full()) break;
        is_done = activate(stage, i);
        has_added = has_added || is_done;
      }
    }
    return has_added;
  }

  // False if no control moves the row.
  bool activate(int t, int index) {
    if (active_.is_full()) return false;
    const Kind& kind = kinds_[0][index];
    Entry& entry = entries_[t][index];
    ActiveSet::Row& row = active_.vacant();
    row.length = metric_.pull_back(t, gradient(t, kind), row.entries);
    const double compliance = ActiveSet::prefix_dot(row.entries, row.entries, row.length);
    const double usual = kind.row >= 0 ? scales_[0][kind.row].compliance : 0;
    entry.state = compliance > 1e-16 * usual && compliance > 1e-200 ? kActive : kImmovable;
    if (entry.state == kImmovable) return false;
    // A row that a control barely reaches must not outweigh all others when it cannot be met.
    row.norm = sqrt(max(compliance, 1e-4 * usual));
    for (int i = 0; i < row.length; ++i) row.entries[i] /= row.norm;
    row.id = t * kind_count_ + index;
    row.bound = -entry.value / row.norm -
                ActiveSet::prefix_dot(row.entries, metric_.free_step(), row.length);
    active_.add(kind.row < 0 ? kLimitSoftness : index >= rows_ ? kMarginSoftness : kSoftness);
    return true;
  }

  /// use(entry, scale, miss) for the constraints' rows that end elsewhere than they should.
  template <class Use>
  D3ROC_INLINE void each_miss(int t, const double* values, Use use) const {
    for (int i = 0; i < constraint_kinds_; ++i) {
      const Entry& entry = entries_[t][i];
      const int row = kinds_[0][i].row;
      const double value = values[row] + (i >= rows_ ? margins_[t][row] : 0);
      if (entry.state == kActive) {
        use(entry, scales_[0][row], value - entry.predicted);
      } else if (entry.state == kIdle && !(value <= max(entry.predicted, 0.0))) {
        use(entry, scales_[0][row], value - max(entry.predicted, 0.0));
      }
    }
  }

  ConstrainedResult conclude() {
    // The actuators' rows gave way by a hair, which the rollout will not.
    metric_.follow(step_[0], [&](int t, double* dz) {
      const double* z = w_.nominal->z[t];
      for (int j = 0, at = w_.n; j < w_.m; ++j, ++at) {
        double u = z[at] + dz[at];
        if (w_.problem.has_rate_limits()) {
          const double latest = z[at - w_.m] + dz[at - w_.m];
          u = clamp(u, latest - w_.problem.du_max()[j], latest + w_.problem.du_max()[j]);
        }
        u = clamp(u, w_.problem.u_min()[j], w_.problem.u_max()[j]);
        if (u != z[at] + dz[at]) dz[at] = u - z[at];
      }
    });
    ConstrainedResult result{0.5 * metric_.write_feed_forward(), 0, 0, true};
    for (int i = 0; i < active_.size(); ++i) {
      entry_of(active_[i].id).multiplier = active_[i].multiplier / active_[i].norm;
    }
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int i = 0; i < constraint_kinds_; ++i) {
        entries_[t][i].predicted = entries_[t][i].value + change(t, kinds_[0][i]);
      }
      each_miss(t, values_[t], [&](const Entry& entry, const Scale& scale, double miss) {
        const double penalty = 0.5 * kPenalty * miss * miss / scale.compliance;
        result.promised += penalty;
        result.merit += entry.multiplier * miss + penalty;
        result.merit_rounding += 1e-10 * entry.multiplier * scale.allowed;
        result.is_settled =
            result.is_settled && (miss < scale.tolerance && -miss < 30 * scale.tolerance);
      });
    }
    return result;
  }

  Propagation<S>& propagation_;
  ConstraintTerms terms_;
  StepMetric<S> metric_;
  OmittedCurvature<S> omitted_;
  Series<double> costates_;
  int rows_;
  // The kinds: each row of the constraints, those with a margin again, and the actuators' limits.
  Series<Kind> kinds_;
  Series<double> limit_gradients_;
  int constraint_kinds_ = 0;
  bool has_margins_ = false;
  int kind_count_;
  double tolerance_;

  Series<double> values_;
  Series<double> trial_values_;
  Series<double> jacobians_;
  Series<double> margins_;
  Series<Scale> scales_;
  Series<Entry> entries_;
  Series<double> step_;
  ActiveSet active_;
  int passes_ = 0;        ///< of this solve
  int close_passes_ = 0;  ///< those near its end
  bool has_curvature_ = false;
  bool is_concave_ = false;
};

}  // namespace d3roc::D3ROC_ISA
