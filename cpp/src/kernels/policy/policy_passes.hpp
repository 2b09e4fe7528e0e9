// The passes that only a single theta needs: they work forwards along the policy of the last
// backward pass. Like Passes, they are compiled for each size behind one interface.
#pragma once

#include "kernels/ddp/passes.hpp"

namespace d3roc::D3ROC_ISA {

struct ConstrainedResult {
  double promised;
  double merit;  ///< the constraints' part of it, for the nominal trajectory
  double merit_rounding;
  /// The constraints are as well met as their linearisation allows.
  bool is_settled;
};

class PolicyPasses {
 public:
  PolicyPasses() = default;
  PolicyPasses(const PolicyPasses&) = delete;
  PolicyPasses& operator=(const PolicyPasses&) = delete;
  virtual ~PolicyPasses() = default;

  /// The KL divergence of the noise that is worst at this theta, in the part that its mean makes
  /// and the part that its covariance makes. Their sum is theta^2 times the risk's slope in theta.
  virtual double shift_divergence() = 0;
  virtual double spread_divergence(double spread_premium) = 0;

  // The joint step, which a problem with constraints needs and others may use.

  /// False if the problem can do without it and is too large for it. The rest is then off limits.
  virtual bool can_step_jointly() const = 0;
  /// How many expansions it costs to measure the curvature that the backward pass omits.
  virtual int curvature_size() const = 0;
  virtual void forget_constraints() = 0;
  /// Writes the feed-forward term. `scale` is that of the risk. Once measured, curvature is kept.
  virtual ConstrainedResult constrain(double scale, bool measures_curvature) = 0;
  virtual double constraint_merit(const Trajectory<double>& path) = 0;
  /// Fills in the violation, and marks the result infeasible or concave if it is.
  virtual void report(detail::Result& result) = 0;
};

std::unique_ptr<PolicyPasses> make_policy_passes(Workspace<double>& workspace,
                                                 const detail::Setup& setup);

}  // namespace d3roc::D3ROC_ISA
