// The constraints' part of the objective: a stiff quadratic penalty beyond a small tolerance. It is
// zero for a plan that meets them, and where they conflict it says what gives way.
#pragma once

#include "kernels/constraints/active_set.hpp"
#include "kernels/constraints/constraint_passes.hpp"
#include "kernels/constraints/constraint_terms.hpp"

namespace d3roc::D3ROC_ISA {

class Penalty {
 public:
  /// Of one row, along the whole horizon. Lengths follow the row's gradient, so they depend neither
  /// on its units, nor on the origin, nor on the cost.
  struct Scale {
    double compliance = 0;  ///< the square of how far a step of unit length can move it
    double slope = 0;       ///< the length of its gradient
    double tolerance = 0;   ///< within which the penalty is zero
    double allowed = 0;     ///< beyond which it counts as broken
    int first = 0;          ///< before this stage it may be broken, since no control moves it
  };

  /// How far beyond a constraint a plan may be, in the units of the states and controls it reads.
  static constexpr double kAllowed = 1e-5;

  Penalty(Workspace<double>& w, const detail::Setup& setup, const ConstraintTerms& terms)
      : w_(w),
        terms_(terms),
        rows_(terms.rows()),
        accuracy_(min(0.1 * setup.settings.tolerance, 0.1 * kAllowed)),
        margins_(setup.margins),
        quantiles_(1, rows_),
        scales_(1, rows_),
        row_(Series<double>::unset(1, w.horizon * w.m)) {}

  /// At the start of each solve, since a step may change the margins.
  void read_quantiles() {
    widest_ = 0;
    for (int row = 0; row < rows_; ++row) {
      quantiles_[0][row] = margins_[terms_.owner(row)].quantile;
      widest_ = max(quantiles_[0][row], widest_);
    }
  }

  /// Standard deviations by which each row is tightened.
  const Series<double>& quantiles() const { return quantiles_; }
  bool has_margins() const { return widest_ > 0; }
  double widest() const { return widest_; }
  const Scale& scale(int row) const { return scales_[0][row]; }

  /// The part of a row's quantile that multiplies the deviation of an earlier stage, if any does.
  detail::Margin capped_part(int t, int row, const RowValues& along) const {
    const detail::Margin& own = margins_[terms_.owner(row)];
    const bool is_capped = own.learned > 0 && own.stage > 0 && t > own.stage &&
                           along.deviations[t][row] > along.deviations[own.stage][row];
    return is_capped ? own : detail::Margin{};
  }

  void waive_margins(bool are_waived) { waives_margins_ = are_waived; }

  /// A little wider than asked for, so that what the tolerance lets through is still enough.
  void take_margins_from_deviations(RowValues& along) const {
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int row = 0; row < rows_; ++row) {
        along.margins[t][row] = waives_margins_
                                    ? 0
                                    : (1 + 3 * kMarginTolerance) * quantile_at(t, row, along) *
                                          along.deviations[t][row];
      }
    }
  }

  /// The inverse of the penalty's weight.
  double softness(int row, bool is_margin) const { return softness(scale(row), is_margin); }
  double tolerance(int row, double margin) const {
    return scale(row).tolerance + kMarginTolerance * margin;
  }

  double of(const Series<double>& values, const Series<double>& margins) const {
    double sum = 0;
    for (int row = 0; row < rows_; ++row) sum += of_row(row, scale(row), values, margins);
    return sum;
  }

  bool is_broken(const Series<double>& values, const Series<double>& margins) const {
    for (int row = 0; row < rows_; ++row) {
      for (int t = scale(row).first; t <= w_.horizon; ++t) {
        if (values[t][row] + (1 - 3 * kMarginTolerance) * margins[t][row] > scale(row).allowed)
          return true;
      }
    }
    return false;
  }

  /// Measures the rows in the step's metric. Within a solve, a row keeps its scale where the new
  /// one would raise the penalty. `size` is that of the risk.
  void rescale(const RowValues& along, const ConstraintPasses& passes, double size, bool is_first) {
    if (is_first) firmness_ = 1;
    for (int row = 0; row < rows_; ++row) {
      const Scale own = measure(row, along, passes);
      if (is_first || of_row(row, own, along.values, along.margins) <=
                          of_row(row, scale(row), along.values, along.margins))
        scales_[0][row] = own;
      if (!is_first) continue;
      // A far goal presses hard on a row, which must still give way by less than its tolerance.
      const double margin = along.margins[w_.horizon - 1][row];
      const double yield = (margin > 0 ? kMarginSoftness : kSoftness) * sqrt(own.compliance * size);
      firmness_ = min(max(10 * yield / tolerance(row, margin), firmness_), kMostFirmness);
    }
  }

  /// Whether a command can move the row at this stage.
  bool is_movable(int t, int row, const RowValues& along, const ConstraintPasses& passes) {
    const double* gradient = along.jacobians[t] + row * (w_.n + w_.m);
    return compliance_of(t, gradient, passes) > kImmovable * scale(row).compliance;
  }

  /// Fills in how the constraints are met.
  void report(const RowValues& along, detail::Result& result, bool counts_waived = false) const {
    double worst = 0;
    double worst_shortfall = 0;
    double breach = 0;  // these two in units of the step
    double shortfall = 0;
    for (int t = 0; t <= w_.horizon; ++t) {
      for (int row = 0; row < rows_; ++row) {
        const double value = along.values[t][row];
        const double distance = max(value, 0.0) / max(scale(row).slope, 1e-300);
        result.squared_breach += distance * distance;
        if (t < scale(row).first || !terms_.applies(row, t)) continue;
        const double excess = value - scale(row).allowed;
        const double unit = sqrt(scale(row).compliance);
        const auto blame = [&] {
          result.violated_constraint = terms_.owner(row);
          result.violated_stage = t;
        };
        result.violation = max(value, result.violation);
        breach = max(excess / unit, breach);
        if (excess > 0 && t >= min(w_.n, w_.horizon))
          result.obstruction = detail::Obstruction::kBreach;
        if (excess > 0 && value > worst) {
          worst = value;
          blame();
        }
        const double quantile = quantile_at(t, row, along);
        if (quantile == 0 || (waives_margins_ && !counts_waived)) continue;
        const double deviation = along.deviations[t][row];
        const double clearance = -excess / max(deviation, 1e-300);
        const double missing = quantile - clearance;
        result.chances.clearance = min(clearance, result.chances.clearance);
        result.chances.is_near = result.chances.is_near || clearance < 1.5 * quantile;
        if (!(missing > 0)) continue;
        result.chances.is_never_met =
            result.chances.is_never_met || (t + 1 >= w_.horizon && missing > 0.1 * quantile);
        shortfall = max(missing * deviation / unit, shortfall);
        if (worst == 0 && missing > worst_shortfall) {
          worst_shortfall = missing;
          blame();
        }
      }
    }
    result.chances.falls_short = result.violated_stage >= 0;
    result.chances.paced_clearance = result.chances.clearance;
    // A margin that cannot be met presses the constraints that it conflicts with a little over.
    result.is_broken = breach > 100 * softness(false) / softness(true) * shortfall;
  }

 private:
  // In a conflict margins give way first, then constraints, and the actuators never.
  static constexpr double kMarginSoftness = 1e-7;
  static constexpr double kSoftness = 1e-11;
  static constexpr double kMostFirmness = 1e4;
  static constexpr double kLeastSoftness = 1e-14;
  /// The least tolerance, as a distance like kAllowed.
  static constexpr double kFinest = 1e-8;
  /// Of a margin.
  static constexpr double kMarginTolerance = 1e-4;
  /// Of a row's compliance at the end of the horizon.
  static constexpr double kImmovable = 1e-16;

  double quantile_at(int t, int row, const RowValues& along) const {
    const auto [whole, learned, stage] = capped_part(t, row, along);
    if (learned == 0) return quantiles_[0][row];
    return whole - learned * (1 - along.deviations[stage][row] / along.deviations[t][row]);
  }

  double softness(const Scale& own, bool is_margin) const {
    return softness(is_margin) * own.compliance;
  }
  double softness(bool is_margin) const {
    return max((is_margin ? kMarginSoftness : kSoftness) / firmness_, kLeastSoftness);
  }

  double of_row(int row, const Scale& own, const Series<double>& values,
                const Series<double>& margins) const {
    double bare = 0;
    double tightened = 0;
    for (int t = own.first; t <= w_.horizon; ++t) {
      const double excess = values[t][row] - own.tolerance;
      const double shortfall = excess + (1 - kMarginTolerance) * margins[t][row];
      if (!(excess <= 0)) bare += excess * excess;
      if (shortfall > 0) tightened += shortfall * shortfall;
    }
    return 0.5 * bare / softness(own, false) +
           (quantiles_[0][row] > 0 ? 0.5 * tightened / softness(own, true) : 0);
  }

  double compliance_of(int t, const double* gradient, const ConstraintPasses& passes) {
    const int length = passes.condense(t, gradient, row_[0]);
    return ActiveSet::prefix_dot(row_[0], row_[0], length);
  }

  Scale measure(int row, const RowValues& along, const ConstraintPasses& passes) {
    const int size = w_.n + w_.m;
    const int last = terms_.applies(row, w_.horizon) ? w_.horizon : w_.horizon - 1;
    const auto tightened = [&](int t) { return along.values[t][row] + along.margins[t][row]; };
    int tightest = last;
    double loosest = tightened(last);
    for (int t = last - 1; t >= 0 && terms_.applies(row, t); --t) {
      if (tightened(t) > tightened(tightest)) tightest = t;
      loosest = min(tightened(t), loosest);
    }
    const double* gradient = along.jacobians[tightest] + row * size;
    double slope = sqrt(row_times(gradient, gradient, size));
    if (slope == 0) slope = abs(tightened(tightest));
    double rounding = 0;
    for (int i = 0; i < size; ++i)
      rounding += 1e-14 * abs(gradient[i] * w_.nominal->z[tightest][i]);

    Scale own;
    own.slope = slope;
    // A row that barely changes along the plan may belong to a very small robot.
    const double length = min(100 * (tightened(tightest) - loosest), slope);
    own.tolerance = max(accuracy_ * length, kFinest * slope) + rounding;
    own.allowed = kAllowed * slope + 10 * rounding;

    // It is measured at the end, since a control may barely reach its tightest stage.
    double least = 0;
    for (int j = 0; j < w_.m; ++j) {
      const double curvature = w_.step.policy->control_hessian[0][j * (w_.m + 1)];
      if (curvature > 0) least += 1e-8 * slope * slope / curvature;
    }
    own.compliance = max(compliance_of(last, gradient, passes), max(least, 1e-100));

    // Within n stages a control reaches all that it can.
    for (int t = static_cast<int>(min(w_.n, last)) - 1; t >= 0 && own.first == 0; --t) {
      const bool is_near = tightened(t) > -0.1 * along.margins[t][row] - own.allowed;
      if (is_near &&
          compliance_of(t, along.jacobians[t] + row * size, passes) <= kImmovable * own.compliance)
        own.first = t + 1;
    }
    return own;
  }

  Workspace<double>& w_;
  const ConstraintTerms& terms_;
  int rows_;
  double accuracy_;
  const detail::Margin* margins_;
  double widest_ = 0;
  bool waives_margins_ = false;
  double firmness_ = 1;
  Series<double> quantiles_;
  Series<Scale> scales_;
  Series<double> row_;
};

}  // namespace d3roc::D3ROC_ISA
