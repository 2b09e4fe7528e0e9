// Moves theta to the minimum of risk + d / theta, where the worst case's divergence equals d.
//
// With one dominant mode the divergence is (c theta / (1 - theta / breakdown))^2, so the inverse of
// its root is linear in 1 / theta. That line is followed, as trust-region methods do.
#pragma once

#include <utility>

#include "kernels/ddp/iteration_timer.hpp"
#include "kernels/ddp/objective.hpp"

namespace d3roc::D3ROC_ISA {

class ThetaFinder {
 public:
  ThetaFinder(const Workspace<double>& w, Passes<double>& passes) : w_(w), passes_(passes) {}

  /// With a bound of zero, theta stays as it is given. With `wants_slopes`, its passes also write
  /// those of the noise's cost.
  void begin(double kl_bound, const KnownSpread& known = {}, bool wants_slopes = false) {
    bound_ = kl_bound;
    known_ = known;
    wants_slopes_ = wants_slopes;
    best_theta_ = spread_ = 0;
  }
  const KnownSpread& known() const { return known_; }
  /// These two are for the last pass that held.
  double best_theta() const { return best_theta_; }
  /// Whether theta is clearly short of breakdown.
  bool is_mild() const { return spread_ < kMildSpread; }

  /// Of the objective: what a better theta may still promise when a solve ends.
  static constexpr double kTolerance = 1e-4;

  /// The least objective over theta to this `tolerance`, from `local`'s on. The policy that it
  /// leaves is for the value's theta.
  Value<double> minimize(Objective<double>& objective, LocalProblem<double> local, double tolerance,
                         const IterationTimer& timer) {
    if (bound_ == 0) return objective.evaluate(local, true);
    last_theta_ = 0;
    breakdown_ = kInfinity;
    retreat_ = 0.8;
    for (int moves = 0;; ++moves) {
      Value<double> value = objective.evaluate(local, true);
      if (value.pass.broke && moves < 2 * kMostMoves) {
        local.theta = retreat_from(local.theta);
        continue;
      }
      if (!value.holds) return value;
      value.objective += bound_ / local.theta;
      value.scale += bound_ / local.theta;
      advise(local, value);
      if (value.theta_gain <= kTolerance * value.scale) value.next_theta = value.theta;
      if (value.theta_gain <= tolerance * value.scale || moves >= kMostMoves ||
          (moves > 0 && timer.has_expired()))
        return value;
      local.theta = value.next_theta;
    }
  }

 private:
  static constexpr int kMostMoves = 25;
  static constexpr double kLongestMove = 100;
  // Of d: an error in the divergence that moves the objective by far less than its tolerance.
  static constexpr double kNegligible = 0.05;
  // Below this part of the divergence, every mode is at least a tenth short of breakdown.
  static constexpr double kMildSpread = 3;

  // After a backward pass that held.
  void advise(const LocalProblem<double>& local, Value<double>& value) {
    const BackwardResult<double>& pass = value.pass;
    const double theta = local.theta;
    const double load = theta * pass.log_det_term;
    const auto [shift, spread] = divergence_parts(local, load, value);
    spread_ = spread;
    const double divergence = max(shift + spread, 1e-12 * bound_);
    const double height = 1 / sqrt(divergence);

    // The line's slope: from the last point, or else from how steeply each part grows.
    const double shift_power =
        pass.gradient_term > 0 ? max(2 * shift / (theta * pass.gradient_term), 2.0) : 2;
    const double power =
        max((shift * shift_power + spread * spread_power(spread, load)) / divergence, 2.0);
    if (divergence > bound_) breakdown_ = theta;

    double slope = 0.5 * power * theta * height;
    if (last_theta_ > 0 && last_theta_ != theta) {
      const double secant = (height - last_height_) / (1 / theta - 1 / last_theta_);
      if (secant > 0) slope = secant;
    }
    last_theta_ = theta;
    last_height_ = height;

    double inverse = 1 / theta + (1 / sqrt(bound_) - height) / slope;
    inverse = min(max(inverse, 1 / (kLongestMove * theta)), kLongestMove / theta);
    if (inverse < 1 / breakdown_) inverse = 0.5 * (1 / theta + 1 / breakdown_);
    if (!(inverse > 1e-200)) return;
    best_theta_ = value.next_theta = 1 / inverse;
    value.theta_gain = 0.5 * abs(divergence - bound_) * abs(inverse - 1 / theta);
  }

  // After one that broke down.
  double retreat_from(double theta) {
    breakdown_ = theta;
    if (last_theta_ > 0 && last_theta_ < theta) return 2 / (1 / theta + 1 / last_theta_);
    const double factor = retreat_;
    retreat_ = max(factor * factor, 1e-3);
    return factor * theta;
  }

  /// d log(spread) / d log(theta), matched to one mode near breakdown and to many mild ones.
  static double spread_power(double spread, double load) {
    return load > 0 ? 2 + 2.7 * spread / load : 2;
  }

  // The part that the worst case's mean makes, and that of its covariance. Their sum is theta^2
  // times the risk's slope in theta.
  //
  // The second costs nearly a backward pass, and while no mode is near breakdown it is often
  // negligible or known well enough. `load` is the sum of -log(1 - x) / 2 over the modes x, and
  // that part is about the sum of x^2 / 4.
  std::pair<double, double> divergence_parts(const LocalProblem<double>& local, double load,
                                             Value<double>& value) {
    const double allowed = kNegligible * bound_;
    // The noise gradient comes from the same pass.
    value.has_slopes = w_.noise.has_gradient() || wants_slopes_;
    const bool is_needed = w_.noise.has_gradient() && spread_matters(value);
    const auto shift = [&] {
      return 0.5 * passes_.adjoint(local, {false, value.has_slopes}).shift;
    };
    if (!is_needed && load < 0.5 && 2 * load * load < allowed) return {shift(), 0.5 * load * load};
    if (!is_needed && known_.spread > 0 && known_.spread < kMildSpread) {
      const double change = (load - known_.load) / (known_.load + known_.spread);
      const double growth = spread_power(known_.spread, known_.load) * change;
      if (abs(growth) < 0.5 && abs(growth) * known_.spread < 4 * allowed)
        return {shift(), known_.spread * std::exp(growth)};
    }
    const Moments<double> moments = passes_.adjoint(local, {true, value.has_slopes});
    const double spread = 0.5 * moments.spread - load;
    known_ = {load, max(spread, 0.0)};
    return {max(0.5 * moments.shift + min(spread, 0.0), 0.05 * moments.shift), known_.spread};
  }

  const Workspace<double>& w_;
  Passes<double>& passes_;
  double bound_ = 0;
  KnownSpread known_;
  bool wants_slopes_ = false;
  // On the present trajectory.
  double best_theta_ = 0;
  double spread_ = 0;
  double last_theta_ = 0;
  double last_height_ = 0;
  double breakdown_ = kInfinity;  ///< or any theta that is known to be too large
  double retreat_ = 0;
};

}  // namespace d3roc::D3ROC_ISA
