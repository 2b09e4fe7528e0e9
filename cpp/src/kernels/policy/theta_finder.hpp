// Moves theta to the minimum of risk + d / theta, where the worst case's divergence equals d.
//
// With one dominant mode the divergence is (c theta / (1 - theta / breakdown))^2, so the inverse of
// its root is linear in 1 / theta. That line is followed, as trust-region methods do.
#pragma once

#include "kernels/policy/policy_passes.hpp"

namespace d3roc::D3ROC_ISA {

class ThetaFinder {
 public:
  struct Advice {
    double theta;
    double gain;  ///< by which the objective should fall there
  };

  void begin(double kl_bound) {
    bound_ = kl_bound;
    known_load_ = 0;
    leave_trajectory();
  }

  /// What was learned of one trajectory does not hold for the next.
  void leave_trajectory() {
    last_theta_ = 0;
    breakdown_ = kInfinity;
    retreat_ = 0.8;
  }

  /// After a backward pass that held.
  Advice advise(double theta, const BackwardResult<double>& pass, PolicyPasses& passes) {
    const double load = theta * pass.spread_premium;
    const double shift = passes.shift_divergence();
    const double spread = spread_divergence(load, shift, pass, passes);
    const double divergence = max(shift + spread, 1e-12 * bound_);
    const double height = 1 / sqrt(divergence);

    // The line's slope: from the last point, or else from how steeply each part grows.
    const double shift_power = pass.premium > 0 ? max(2 * shift / (theta * pass.premium), 2.0) : 2;
    const double power =
        max((shift * shift_power + spread * spread_power(spread, load)) / divergence, 2.0);
    // The noise gradient is quadratic in s and feeds back into it, so short of breakdown the
    // divergence can explode far more steeply than any mode.
    if (!is_finite(shift + pass.premium) || (divergence > kExploded * bound_ && power > kExploded))
      return {retreat_from(theta), kInfinity};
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
    if (!(inverse > 1e-200)) return {theta, 0};
    return {1 / inverse, 0.5 * abs(divergence - bound_) * abs(inverse - 1 / theta)};
  }

  bool has_held() const { return last_theta_ > 0; }

  /// After one that broke down.
  double retreat_from(double theta) {
    breakdown_ = theta;
    if (last_theta_ > 0 && last_theta_ < theta) return 2 / (1 / theta + 1 / last_theta_);
    const double factor = retreat_;
    retreat_ = max(factor * factor, 1e-3);
    return factor * theta;
  }

 private:
  static constexpr double kLongestMove = 100;
  static constexpr double kExploded = 30;
  // Of d: an error in the divergence that moves the objective by far less than its tolerance.
  static constexpr double kNegligible = 0.05;

  /// d log(spread) / d log(theta), matched to one mode near breakdown and to many mild ones.
  static double spread_power(double spread, double load) {
    return load > 0 ? 2 + 2.7 * spread / load : 2;
  }

  // The exact value costs nearly a backward pass, and is often negligible or known well enough.
  // `load` is the sum of -log(1 - x) / 2 over the modes x, and the divergence about that of x^2
  // / 4.
  double spread_divergence(double load, double shift, const BackwardResult<double>& pass,
                           PolicyPasses& passes) {
    const double allowed = kNegligible * max(bound_, shift);
    if (load < 0.5 && 2 * load * load < allowed) return 0.5 * load * load;
    if (known_load_ > 0) {
      const double change = (load - known_load_) / (known_load_ + known_spread_);
      const double growth = spread_power(known_spread_, known_load_) * change;
      if (abs(growth) < 0.5 && abs(growth) * known_spread_ < 4 * allowed)
        return known_spread_ * std::exp(growth);
    }
    known_load_ = load;
    return known_spread_ = passes.spread_divergence(pass.spread_premium);
  }

  double bound_ = 0;
  double known_load_ = 0;
  double known_spread_ = 0;
  // On the present trajectory.
  double last_theta_ = 0;
  double last_height_ = 0;
  double breakdown_ = kInfinity;  ///< or any theta that is known to be too large
  double retreat_ = 0;
};

}  // namespace d3roc::D3ROC_ISA
