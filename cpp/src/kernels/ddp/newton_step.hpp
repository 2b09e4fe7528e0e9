// The direction of the line search.
//
// At first it is the backward pass's own step. Where that would miss a part of the objective's
// gradient, or needs damping or more curvature, a second recursion finds it from the exact
// gradient. So none of these reaches the risk, or the gains that a plan reports.
#pragma once

#include <cstring>

#include "kernels/ddp/objective.hpp"
#include "kernels/ddp/omitted_curvature.hpp"

namespace d3roc::D3ROC_ISA {

/// What constraints add to the Lagrangian, with the last step's multipliers.
template <class T>
class LagrangianTerms {
 public:
  virtual bool has_curvature() const = 0;
  virtual void add_curvature(int t, T* hessian) = 0;
  virtual void add_costates(const Policy<T>& policy, Series<T>& costates) = 0;

 protected:
  ~LagrangianTerms() = default;
};

template <class T>
class NewtonStep {
 public:
  NewtonStep(Workspace<T>& w, Passes<T>& passes, Objective<T>& objective, double tolerance)
      : w_(w),
        tolerance_(tolerance),
        passes_(passes),
        objective_(objective),
        curvature_(w, passes),
        price_(curvature_.price()),
        hessian_{Series<T>::unset(w.horizon, (w.n + w.m) * (w.n + w.m)),
                 Series<T>(1, (w.n + w.m) * (w.n + w.m))},
        policy_(w.make_policy()),
        costates_(w.horizon, w.n) {}

  void reset() {
    regularization_ = age_ = 0.0;
    has_curvature_ = wants_curvature_ = no_lanes<T>();
  }

  const T& regularization() const { return regularization_; }
  T damping() const { return max(regularization_, objective_.damping()); }
  MaskOf<T> has_curvature() const { return has_curvature_; }
  /// Where the next direction will come from other curvature than the last.
  MaskOf<T> changes_metric() const { return wants_curvature_; }

  /// Points the workspace's step at its policy, and returns the fall that it promises.
  T find(const Value<T>& own, const MaskOf<T>& lanes, LagrangianTerms<T>* constraints = nullptr) {
    if (any(wants_curvature_ && lanes)) measure_curvature(own, lanes, constraints);
    w_.step.policy = &w_.nominal->policy;
    const bool constraints_curve = constraints && constraints->has_curvature();
    if (own.is_borrowed && !constraints_curve && !any(has_curvature_ || regularization_ > T(0.0)))
      return own.pass.promised;
    const MaskOf<T> needs_matrices =
        constraints_curve ? lanes
                          : lanes && (has_curvature_ || regularization_ > T(0.0) ||
                                      (objective_.has_left_anchor() && own.theta > T(0.0)));
    const MaskOf<T> needs_pass = w_.noise.has_gradient() ? lanes : needs_matrices;
    if (!any(needs_pass)) return own.pass.promised;

    const Series<T>& gradient = objective_.differentiate(own);
    LocalProblem<T> local = objective_.own_problem(*w_.nominal, own.theta);
    local.gradient = &gradient;
    if constexpr (!kIsPack<T>) {
      if (!needs_matrices) {
        const Substituted<T> step = passes_.substitute(local, true);
        if (step.keeps_limits || constraints) return step.promised;
      }
    }
    w_.step.policy = &policy_;
    const bool is_curved = any(has_curvature_) || constraints_curve;
    if (is_curved && (constraints_curve || !is_summed_)) {
      add_curvature(constraints_curve ? constraints : nullptr);
      is_summed_ = !constraints_curve && !w_.cost.hessian_depends_on_trajectory();
    }
    local = {w_.nominal, is_curved ? &hessian_ : local.hessian, &gradient, &policy_, 0.0,
             damping()};
    const T promised = objective_.backward(local, needs_pass, &objective_.tilts()).promised;
    policy_.copy_lanes(lanes && !needs_pass, w_.nominal->policy);
    return select(needs_pass, promised, own.pass.promised);
  }

  /// After a line search in `lanes`. `length` is zero where it failed.
  void learn_from(const T& length, const T& theta, const MaskOf<T>& lanes) {
    const MaskOf<T> failed = lanes && length == T(0.0);
    const MaskOf<T> is_short = lanes && length < T(kShortStep);
    const T relaxed = select(regularization_ > T(0.05), 0.1 * regularization_, T(0.0));
    regularization_ = select(failed, max(100.0 * regularization_, T(0.1)), relaxed);

    // Curvature is measured once that is likely to save more iterations than it costs.
    age_ += 1.0;
    if (curvature_.is_empty()) return;
    const MaskOf<T> is_plain = w_.is_constrained ? no_lanes<T>() : objective_.is_cost_alone(theta);
    const T price = select(is_plain, T(price_ + 1), T(price_));  // iLQG's iterations are cheaper
    // With constraints, each trial that fails has also been corrected by a quadratic program.
    const MaskOf<T> is_urgent = w_.is_constrained ? is_short : length < T(kVeryShortStep);
    const T patience = select(is_urgent, T(0.0), select(is_short, T(1.0), 2.0 + price));
    wants_curvature_ = lanes && age_ >= patience + price;
    age_ = select(wants_curvature_, T(0.0), age_);
  }

 private:
  static constexpr double kShortStep = 0.6;
  static constexpr double kVeryShortStep = 0.2;

  // Curvature only lowers what a step promises, so a plan that has converged is spared it.
  void measure_curvature(const Value<T>& own, const MaskOf<T>& lanes,
                         LagrangianTerms<T>* constraints) {
    LocalProblem<T> local = objective_.own_problem(*w_.nominal, own.theta);
    local.gradient = &objective_.differentiate(own);
    const T promised = passes_.substitute(local, false, &costates_).promised;
    const MaskOf<T> measures = wants_curvature_ && lanes && !(promised <= tolerance_ * own.scale);
    wants_curvature_ = no_lanes<T>();
    if (!any(measures)) return;
    if (constraints) constraints->add_costates(*local.policy, costates_);
    curvature_.measure(costates_, objective_.variance_prices(), measures);
    has_curvature_ = has_curvature_ || measures;
    is_summed_ = false;
  }

  void add_curvature(LagrangianTerms<T>* constraints) {
    const int size = (w_.n + w_.m) * (w_.n + w_.m);
    for (int t = 0; t <= w_.horizon; ++t) {
      T* const hessian = w_.hessian_at(hessian_, t);
      const T* own = w_.hessian_at(w_.nominal->model.hessian, t);
      std::memcpy(static_cast<void*>(hessian), own, sizeof(T) * size);
      if (t < w_.horizon && any(has_curvature_)) curvature_.add_to(t, has_curvature_, hessian);
      if (constraints) constraints->add_curvature(t, hessian);
    }
  }

  Workspace<T>& w_;
  double tolerance_;
  Passes<T>& passes_;
  Objective<T>& objective_;
  OmittedCurvature<T> curvature_;
  double price_;
  Hessians<T> hessian_;
  Policy<T> policy_;
  Series<T> costates_;
  T regularization_ = 0.0;
  T age_ = 0.0;             ///< iterations since the solve began, or the curvature was measured
  bool is_summed_ = false;  ///< `hessian_` is up to date
  MaskOf<T> has_curvature_ = no_lanes<T>();
  MaskOf<T> wants_curvature_ = no_lanes<T>();
};

}  // namespace d3roc::D3ROC_ISA
