// The step for all stages at once: the quadratic program that the step's metric, the linearised
// penalty and the actuators' limits make, solved exactly.
//
// Multipliers never enter the backward pass, so they cannot raise the risk or cause a breakdown.
#pragma once

#include "kernels/constraints/margin_gradient.hpp"
#include "kernels/constraints/penalty.hpp"
#include "kernels/ddp/iteration_timer.hpp"
#include "support/interrupt.hpp"

namespace d3roc::D3ROC_ISA {

/// Of the step's program.
struct ProgramSolution {
  ProgramSolution(int horizon, int m, int rows)
      : feed_forward(horizon, m), changes(horizon + 1, rows), margin_changes(horizon + 1, rows) {}

  Series<double> feed_forward;
  Series<double> changes;         ///< of the rows, linearised
  Series<double> margin_changes;  ///< only with a MarginGradient
};

class StepProgram {
 public:
  StepProgram(Workspace<double>& w, ConstraintPasses& passes, const Penalty& penalty, int rows)
      : w_(w),
        passes_(passes),
        penalty_(penalty),
        rows_(rows),
        size_(w.n + w.m),
        most_kinds_(2 * rows + 4 * w.m),
        kinds_(1, most_kinds_),
        limit_gradients_(4 * w.m, size_),
        entries_(w.horizon + 1, most_kinds_),
        step_(Series<double>::unset(1, w.horizon * w.m)),
        active_(capacity(), w.horizon * w.m) {}

  /// At the start of each solve, since a step may change which rows have a margin.
  void begin() { kind_count_ = list_kinds(); }

  /// Sets the program up along the nominal trajectory. The rows that were active last, or else
  /// those that nearly bind, are the likeliest to be so now. `size` is that of the risk.
  /// Without `margin_gradient`, the margins count as constant.
  void pose(const RowValues& along, const double* free_step, double size, bool has_history,
            const MarginGradient* margin_gradient) {
    margin_gradient_ = margin_gradient;
    along_ = &along;
    free_step_ = free_step;
    active_.clear();
    for (int i = 0; i < kind_count_; ++i) {
      const Kind kind = kinds_[0][i];
      const auto enter = [&](int t, Entry own, bool is_near) D3ROC_INLINED {
        const bool was_active = std::exchange(entries_[t][i], own).state == kActive;
        if ((has_history ? was_active : is_near) && own.state == kIdle) activate(t, i);
      };
      if (kind.row < 0) {
        for (int t = 0; t < w_.horizon; ++t) {
          const double bound = kind.is_rate ? w_.period(t) * kind.bound : kind.bound;
          const double value = limited(kind, w_.nominal->z[t]) - bound;
          enter(t, {kIdle, value}, value >= -1e-9 * abs(kind.bound));
        }
        entries_[w_.horizon][i] = {kIdle, -kInfinity};
        continue;
      }
      const Penalty::Scale scale = penalty_.scale(kind.row);
      const double reach = sqrt(1e-5 * scale.compliance * size);
      for (int t = 0; t <= w_.horizon; ++t) {
        const double margin = along.margins[t][kind.row];
        const double value = target_gap(i, along.values[t][kind.row], margin);
        const bool has_twin = i < rows_ && margin > 0;
        enter(t, {t < scale.first ? kImmovable : kIdle, value}, !has_twin && value > -reach);
      }
    }
  }

  /// Poses it again for a second-order correction. A step of this `length` along `last` has led
  /// to `trial`, and not to where the linearised rows did.
  void correct(const RowValues& trial, const ProgramSolution& last, double length) {
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int i = 0; i < constraint_kinds_; ++i) {
        const int row = kinds_[0][i].row;
        const double before = along_->values[t][row];
        if (!is_finite(before)) continue;
        double error = trial.values[t][row] - before - length * change_of(i, t, last);
        if (i >= rows_) error += trial.margins[t][row] - along_->margins[t][row];
        entries_[t][i].value = target_gap(i, before, along_->margins[t][row]) + error / length;
      }
    }
    for (int i = 0; i < active_.size(); ++i) write_bound(active_[i]);
  }

  /// Returns false if it ran out of room, rounds or time.
  bool solve(const IterationTimer* timer, ProgramSolution& solution, double& fall) {
    bool is_solved = false;
    for (int round = 0; !is_solved && round <= 50 + 4 * active_.size(); ++round) {
      active_.solve([&](int id) { entries_[0][id].state = kIdle; });
      for (int i = 0; i < w_.horizon * w_.m; ++i) step_[0][i] = free_step_[i];
      active_.add_solution(step_[0]);
      if (active_.is_full() || (timer && timer->has_expired())) break;
      const Series<double>& dz = passes_.follow(step_[0]);
      write_changes(dz, solution);
      // Mostly a few rounds will do. Else the windows shrink, so the rounds do not grow with the
      // horizon.
      window_ = round < 2 ? w_.horizon + 1 : window_ > 2 * kShortestWindow ? window_ / 2 : window_;
      is_solved = !activate_most_violated(dz, solution);
      if (round % 64 == 63) detail::poll_interrupt();
    }
    if (!is_solved || !passes_.keeps_limits())
      write_changes(passes_.follow_within_limits(step_[0]), solution);
    fall = passes_.write_feed_forward(solution.feed_forward);
    return is_solved;
  }

  /// Whether the solution leaves a margin clearly unmet, at `first_stage` or later.
  bool falls_short(const ProgramSolution& solution, int first_stage) const {
    constexpr double kClearly = 0.01;
    for (int i = rows_; i < constraint_kinds_; ++i) {
      const int row = kinds_[0][i].row;
      for (int t = first_stage; t <= w_.horizon; ++t) {
        const Entry& entry = entries_[t][i];
        if (entry.state == kActive &&
            entry.value + change_of(i, t, solution) > kClearly * along_->margins[t][row])
          return true;
      }
    }
    return false;
  }

  bool has_active_rows() const { return active_.size() > 0; }

  /// use(stage, row of the constraints or -1, gradient over z, multiplier) for the active rows.
  template <class Use>
  void each_active(Use use) const {
    for (int i = 0; i < active_.size(); ++i) {
      const int t = active_[i].id / most_kinds_;
      const Kind& kind = kinds_[0][active_[i].id % most_kinds_];
      use(t, kind.row, kind.gradient, active_[i].multiplier / active_[i].norm);
    }
  }

 private:
  static constexpr double kLimitSoftness = 1e-14;
  static constexpr int kShortestWindow = 4;

  /// A sort of row, of which each stage has one.
  struct Kind {
    int row = -1;                      ///< of the constraints; or -1 for a limit on a control
    const double* gradient = nullptr;  ///< for a limit, which is gradient' z <= bound
    double bound = 0;
    int slot = 0;  ///< the limit's control, in z
    double side = 0;
    bool is_rate = false;
  };

  enum State : std::uint8_t { kIdle, kActive, kImmovable };

  struct Entry {
    State state = kIdle;
    double value = 0;
  };

  // Each row of the constraints, those with a margin again, and the actuators' limits.
  int list_kinds() {
    Kind* next = kinds_[0];
    for (int row = 0; row < rows_; ++row) *next++ = {row};
    for (int row = 0; row < rows_; ++row) {
      if (penalty_.quantiles()[0][row] > 0) *next++ = {row};
    }
    constraint_kinds_ = static_cast<int>(next - kinds_[0]);
    for (int i = 0; i < 4 * w_.m; ++i) {
      const int j = i / 4;
      const double side = i % 2 == 0 ? -1 : 1;
      const bool is_rate = i % 4 >= 2;
      const double* lower = is_rate ? w_.problem.du_min().data() : w_.u_min;
      const double* upper = is_rate ? w_.problem.du_max().data() : w_.u_max;
      const double bound = side < 0 ? -lower[j] : upper[j];
      if (!is_finite(bound)) continue;
      limit_gradients_[i][w_.n + j] = side;
      if (is_rate) limit_gradients_[i][w_.layout.latest + j] = -side;
      *next++ = {-1, limit_gradients_[i], bound, w_.n + j, side, is_rate};
    }
    return static_cast<int>(next - kinds_[0]);
  }

  int capacity() const {
    const double all = (w_.horizon + 1.0) * (2 * rows_ + 2 * w_.m) + 1;
    return static_cast<int>(min(all, detail::kMostActiveRows));
  }

  D3ROC_INLINE const double* gradient(int t, const Kind& kind) const {
    return kind.row < 0 ? kind.gradient : along_->jacobians[t] + kind.row * size_;
  }

  /// A limit's gradient times z.
  D3ROC_INLINE double limited(const Kind& kind, const double* z) const {
    return kind.side * (z[kind.slot] - (kind.is_rate ? z[kind.slot - w_.m] : 0));
  }

  D3ROC_INLINE double change_of(int index, int t, const ProgramSolution& solution) const {
    const int row = kinds_[0][index].row;
    const bool margin_moves = margin_gradient_ && index >= rows_;
    return solution.changes[t][row] + (margin_moves ? solution.margin_changes[t][row] : 0);
  }

  void write_changes(const Series<double>& dz, ProgramSolution& solution) const {
    if (margin_gradient_) margin_gradient_->write_changes(step_[0], solution.margin_changes);
    using Vector = View<const double, kDynamic>;
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int row = 0; row < rows_; ++row)
        solution.changes[t][row] =
            dot(Vector{along_->jacobians[t] + row * size_, size_}, Vector{dz[t], size_});
    }
  }

  /// The stage of one window at which an idle row of this kind is furthest beyond `least`, or -1.
  template <class Change>
  D3ROC_INLINE int most_violated(int index, int first, double least, Change change) const {
    int stage = -1;
    const int end = first + window_ > w_.horizon ? w_.horizon + 1 : first + window_;
    for (int t = first; t < end; ++t) {
      const Entry& entry = entries_[t][index];
      const double predicted = entry.value + change(t);
      if (!(predicted > least) || entry.state != kIdle) continue;
      least = predicted;
      stage = t;
    }
    return stage;
  }

  // What is within its tolerance may stay where it is.
  double target_gap(int index, double value, double margin) const {
    if (index < rows_) margin = 0;
    const double gap = value + margin;
    return gap > 0 && gap <= penalty_.tolerance(kinds_[0][index].row, margin) ? 0 : gap;
  }

  // One of each kind in each window of stages, since neighbours in time are nearly parallel.
  // Returns whether any.
  bool activate_most_violated(const Series<double>& dz, const ProgramSolution& solution) {
    bool has_added = false;
    for (int i = kind_count_ - 1; i >= 0; --i) {
      // Constraints wait for their margins, which mostly take care of them.
      if (i == rows_ - 1 && has_added && constraint_kinds_ > rows_) break;
      for (int first = 0; first <= w_.horizon; first += window_)
        has_added = activate_in_window(i, first, dz, solution) || has_added;
    }
    return has_added;
  }

  D3ROC_INLINE bool activate_in_window(int i, int first, const Series<double>& dz,
                                       const ProgramSolution& solution) {
    const Kind& kind = kinds_[0][i];
    while (!active_.is_full()) {
      const int stage = kind.row >= 0
                            ? most_violated(i, first, 0.1 * penalty_.scale(kind.row).tolerance,
                                            [&](int t) { return change_of(i, t, solution); })
                            : most_violated(i, first, 1e-12 * abs(kind.bound),
                                            [&](int t) { return limited(kind, dz[t]); });
      if (stage < 0) break;
      if (activate(stage, i)) return true;
    }
    return false;
  }

  // False if no control moves the row.
  bool activate(int t, int index) {
    if (active_.is_full()) return false;
    const Kind& kind = kinds_[0][index];
    ActiveSet::Row& row = active_.vacant();
    row.length = passes_.condense(t, gradient(t, kind), row.entries);
    if (margin_gradient_ && kind.row >= 0 && index >= rows_)
      margin_gradient_->add_to(t, kind.row, row.entries);
    const double compliance = ActiveSet::prefix_dot(row.entries, row.entries, row.length);
    const double typical = kind.row >= 0 ? penalty_.scale(kind.row).compliance : 0;
    const bool is_movable = compliance > 1e-16 * typical && compliance > 1e-200;
    entries_[t][index].state = is_movable ? kActive : kImmovable;
    if (!is_movable) return false;
    row.norm = sqrt(compliance);
    for (int i = 0; i < row.length; ++i) row.entries[i] /= row.norm;
    row.id = t * most_kinds_ + index;
    write_bound(row);
    const double softness = kind.row < 0 ? 0 : penalty_.softness(kind.row, index >= rows_);
    active_.add(max(softness / compliance, kLimitSoftness));
    return true;
  }

  void write_bound(ActiveSet::Row& row) const {
    row.bound = -entries_[0][row.id].value / row.norm -
                ActiveSet::prefix_dot(row.entries, free_step_, row.length);
  }

  Workspace<double>& w_;
  ConstraintPasses& passes_;
  const Penalty& penalty_;
  int rows_;
  int size_;
  int most_kinds_;
  Series<Kind> kinds_;
  Series<double> limit_gradients_;
  int constraint_kinds_ = 0;
  int kind_count_ = 0;
  int window_ = 0;
  Series<Entry> entries_;
  Series<double> step_;
  ActiveSet active_;
  const RowValues* along_ = nullptr;
  const double* free_step_ = nullptr;
  const MarginGradient* margin_gradient_ = nullptr;
};

}  // namespace d3roc::D3ROC_ISA
