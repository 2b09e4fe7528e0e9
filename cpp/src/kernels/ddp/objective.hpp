// What a solve lowers and reports: the true cost of a trajectory, plus the noise cost, which is
// the rest of the risk. docs/method.md gives the reasons.
//
// The noise cost is exact at one iterate, the anchor. Away from it, it is the expansion
//
//   noise cost + sum of  slope' dz + dx' (S~ - S) dx / 2 + weight price' (variance - the anchor's)
//
// which is smooth, and exact for a linear-quadratic problem. An iterate becomes the anchor whenever
// its own noise cost lets the objective fall.
#pragma once

#include "kernels/passes/passes.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct Value {
  T theta = 0.0;
  T risk = kInfinity;
  T objective = kInfinity;  ///< the risk, plus d / theta if theta is free
  T scale = 0.0;            ///< what tolerances are shares of
  BackwardResult<T> pass{};
  MaskOf<T> holds = no_lanes<T>();
  /// Where theta is free: the one to try next, and what that should gain.
  T next_theta = 0.0;
  T theta_gain = 0.0;
  bool has_slopes = false;  ///< the iterate's are for this value
  /// Its policy has the anchor's matrices, and already the step for the objective's gradient.
  bool is_borrowed = false;

  void take(const MaskOf<T>& lanes, const Value& other) {
    for (const auto member : {&Value::theta, &Value::risk, &Value::objective, &Value::scale,
                              &Value::next_theta, &Value::theta_gain})
      this->*member = select(lanes, other.*member, this->*member);
    if (any(lanes)) has_slopes = other.has_slopes;
    if (any(lanes)) is_borrowed = other.is_borrowed;
    pass.gradient_term = select(lanes, other.pass.gradient_term, pass.gradient_term);
    pass.promised = select(lanes, other.pass.promised, pass.promised);
    pass.log_det_term = select(lanes, other.pass.log_det_term, pass.log_det_term);
  }
};

/// Where the worst case's covariance makes over a few percent of the noise's price. Its part is
/// about the sum of x^2 / 4 over the modes x, and `load` that of -log(1 - x) / 2.
template <class T>
MaskOf<T> spread_matters(const Value<T>& value) {
  const T load = value.theta * value.pass.log_det_term;
  return load > T(0.5) || load * load > 0.025 * (load + value.theta * value.pass.gradient_term);
}

template <class T>
class Objective {
 public:
  Objective(Workspace<T>& w, Passes<T>& passes)
      : w_(w),
        passes_(passes),
        anchor_{Series<T>(w.horizon + 1, w.n + w.m),
                Series<T>::unset(w.horizon, (w.n + w.k) * (w.n + w.k)),
                Series<T>(w.horizon + 1, w.n + w.m), Series<T>(w.horizon, w.layout.c)},
        gradient_(w.horizon + 1, w.n + w.m),
        step_(w.horizon + 1, w.n + w.m) {}

  /// The nominal trajectory becomes the anchor.
  void reset() {
    has_left_anchor_ = is_stored_ = is_expanded_ = no_lanes<T>();
    damping_ = detour_ = 0.0;
  }

  /// Where the noise cost does not depend on the trajectory, as in plain iLQG.
  MaskOf<T> is_cost_alone(const T& theta) const {
    return w_.noise.has_gradient() ? no_lanes<T>() : theta == T(0.0);
  }
  MaskOf<T> has_left_anchor() const { return has_left_anchor_; }
  /// The least with which the control Hessians have been positive definite.
  const T& damping() const { return damping_; }

  /// What the plan spends to reach lower noise, unless it wants far more than the budget; else
  /// zero.
  const T& detour() const { return detour_; }

  /// As it would be with `path` for the anchor.
  LocalProblem<T> own_problem(Iterate<T>& path, const T& theta) const {
    return local_problem(path, theta, damping_);
  }

  /// Runs the backward pass, with more damping while that is singular in one of `lanes`.
  BackwardResult<T> backward(LocalProblem<T> local, const MaskOf<T>& lanes,
                             const Series<T>* tilts = nullptr) {
    constexpr double kLeast = 1e-9;
    constexpr double kMost = 1e6;
    for (;;) {
      const BackwardResult<T> pass = passes_.backward(local, tilts);
      const MaskOf<T> damps = lanes && pass.singular && !pass.broke && local.damping < T(kMost);
      if (!any(damps)) return pass;
      local.damping = select(damps, max(100.0 * local.damping, T(kLeast)), local.damping);
      if (!tilts) damping_ = max(local.damping, damping_);
    }
  }

  Value<T> evaluate(const LocalProblem<T>& local, const MaskOf<T>& lanes) {
    return value_after(backward(local, lanes), local);
  }

  static Value<T> value_after(const BackwardResult<T>& pass, const LocalProblem<T>& local) {
    const T noise_cost = pass.gradient_term + pass.log_det_term;
    const T risk = local.path->cost + noise_cost;
    return {local.theta, risk,
            risk,        local.path->magnitude + abs(noise_cost),
            pass,        !pass.broke && !pass.singular && is_finite(risk + pass.promised),
            local.theta};
  }

  /// Before the nominal trajectory's policy changes. `own` is its value as its own anchor.
  void keep_anchor(const Value<T>& own) {
    expand(own);
    store_anchor();
  }

  /// How much greater the noise cost is along `path` than along the nominal trajectory.
  T rise_in_noise_cost(const Iterate<T>& path, const Value<T>& own) {
    keep_anchor(own);
    const Iterate<T>& from = *w_.nominal;
    const int stages = w_.horizon + 1;
    auto step = step_.flat(stages);
    assign(step, [&](auto at, int) { return at(path.z.flat(stages)) - at(from.z.flat(stages)); });
    Arena<T> arena(w_.scratch[0]);
    auto middle = arena.template take<kDynamic>(w_.n);  // of the step, from the anchor
    auto slope = arena.template take<kDynamic>(w_.n);
    T rise = dot(anchor_.slope.flat(stages), step);
    for (int t = 0; t <= w_.horizon; ++t) {
      const auto state = [&](const Series<T>& z) { return View<const T, kDynamic>{z[t], w_.n}; };
      if (t > 0) {
        assign(middle, [&](auto at, int) {
          return 0.5 * (at(state(path.z)) + at(state(from.z))) - at(state(anchor_.z));
        });
        set_vector_product(slope, tilt_of_state(t), middle);
        rise += dot(slope, state(step_));
      }
      for (int j = 0; j < w_.layout.c && t < w_.horizon && w_.noise.has_gradient(); ++j) {
        rise +=
            anchor_.variance_price[t][j] * (path.noise.variance[t][j] - from.noise.variance[t][j]);
      }
    }
    return rise;
  }

  /// After a line search, in which the lanes that `moved` took their trial.
  void move_on(const MaskOf<T>& moved, const MaskOf<T>& is_new_anchor) {
    has_left_anchor_ = (has_left_anchor_ || moved) && !is_new_anchor;
    is_stored_ = is_stored_ && !is_new_anchor;
    is_expanded_ = is_expanded_ && !is_new_anchor;
  }

  /// After `differentiate`: what the objective gains for each channel's variance.
  const Series<T>& variance_prices() const { return anchor_.variance_price; }

  /// The noise cost's Hessian by each next state, S~ - S.
  const Series<T>& tilts() {
    store_anchor();
    return anchor_.tilt;
  }

  /// By each stage's z, along the nominal trajectory.
  const Series<T>& differentiate(const Value<T>& own) {
    return differentiate(*w_.nominal, own, any(has_left_anchor_));
  }

  /// The same along a path that is expanded.
  const Series<T>& differentiate(const Iterate<T>& path, const Value<T>& own, bool is_away) {
    expand(own);
    const int n = w_.n;
    const int stages = w_.horizon + 1;
    assign(gradient_.flat(stages), [&](auto at, int) {
      return at(path.gradient.flat(stages)) + at(anchor_.slope.flat(stages));
    });
    for (int t = 0; t < w_.horizon && w_.noise.has_gradient(); ++t)
      w_.noise.add_variance_slopes(path.noise, t, anchor_.variance_price[t], gradient_[t]);
    if (!is_away || !any(own.theta > T(0.0))) return gradient_;

    store_anchor();
    T* const offset = w_.scratch[0];
    for (int t = 1; t <= w_.horizon; ++t) {
      for (int i = 0; i < n; ++i) offset[i] = path.z[t][i] - anchor_.z[t][i];
      add_vector_product(View<T, kDynamic>{gradient_[t], n}, tilt_of_state(t), offset);
    }
    return gradient_;
  }

 private:
  // What seeking lower noise may add to a plan's cost: shares of that, and of the noise's own.
  static constexpr double kShareOfCost = 0.01;
  static constexpr double kShareOfNoise = 0.06;
  static constexpr double kFarOverBudget = 4;

  // Finds the anchor's slopes, in the lanes where it is new.
  void expand(const Value<T>& own) {
    const MaskOf<T> lanes = !is_expanded_;
    if (!any(lanes)) return;
    is_expanded_ = !no_lanes<T>();
    is_tilted_ = (is_tilted_ && !lanes) || (lanes && own.theta > T(0.0));
    LocalProblem<T> local = own_problem(*w_.nominal, own.theta);
    const bool seeks_quiet = w_.noise.has_gradient();
    if (!seeks_quiet && !any(is_tilted_)) return clear(anchor_.slope.flat(w_.horizon + 1));
    if (!own.has_slopes)
      passes_.adjoint(local, {seeks_quiet ? spread_matters(own) : no_lanes<T>(), true});
    const Slopes<T>& slopes = w_.nominal->slopes;
    anchor_.slope.copy_lanes(lanes, slopes.linear);
    if (!seeks_quiet) return;

    // At a large d the risk alone would rather give the task up than enter noisy ground. The detour
    // that the noise gradient buys costs its Newton decrement, so that is kept within the budget.
    const T budget = kShareOfCost * w_.nominal->magnitude + kShareOfNoise * own.pass.log_det_term;
    clear(View<T, kDynamic>{gradient_[w_.horizon], w_.n + w_.m});
    copy(gradient_.flat(w_.horizon), slopes.of_map.flat(w_.horizon));
    for (int t = 0; t < w_.horizon; ++t)
      w_.noise.add_variance_slopes(w_.nominal->noise, t, slopes.variance_price[t], gradient_[t]);
    local.gradient = &gradient_;
    const T detour = passes_.substitute(local, false).promised;
    detour_ = select(lanes, select(detour > kFarOverBudget * budget, T(0.0), detour), detour_);
    const T weight = select(detour > budget, sqrt(budget / detour), T(1.0));
    for (int i = 0; i < w_.horizon * w_.layout.c; ++i) {
      T& price = anchor_.variance_price[0][i];
      price = select(lanes, weight * slopes.variance_price[0][i], price);
    }
    for (int i = 0; i < w_.horizon * (w_.n + w_.m) && !w_.noise.is_diagonal(); ++i)
      anchor_.slope[0][i] += select(lanes, weight * slopes.of_map[0][i], T(0.0));
  }

  // Most iterates become the anchor, so it is copied only when a trial may leave it.
  void store_anchor() {
    const MaskOf<T> lanes = !is_stored_;
    if (!any(lanes)) return;
    is_stored_ = !no_lanes<T>();
    anchor_.z.copy_lanes(lanes, w_.nominal->z);
    const Policy<T>& policy = w_.nominal->policy;
    auto tilts = anchor_.tilt.flat(w_.horizon);
    if (!kIsPack<T> && !any(is_tilted_)) return clear(tilts);
    assign(tilts, [&](auto at, int) {
      auto tilt = at(policy.tilted_hessian.flat(w_.horizon)) - at(policy.hessian.flat(w_.horizon));
      if constexpr (kIsPack<T>) tilt = select(lanes, select(is_tilted_, tilt, T(0.0)), at(tilts));
      return tilt;
    });
  }

  View<const T, kDynamic, kDynamic> tilt_of_state(int t) const {
    return {anchor_.tilt[t - 1], w_.n, w_.n, w_.n + w_.k};
  }

  struct Anchor {
    Series<T> z;
    Series<T> tilt;
    Series<T> slope;
    Series<T> variance_price;
  };

  Workspace<T>& w_;
  Passes<T>& passes_;
  Anchor anchor_;
  Series<T> gradient_;
  Series<T> step_;
  MaskOf<T> has_left_anchor_ = no_lanes<T>();
  MaskOf<T> is_stored_ = no_lanes<T>();
  MaskOf<T> is_expanded_ = no_lanes<T>();
  MaskOf<T> is_tilted_ = no_lanes<T>();  ///< the anchor's theta is not zero
  T damping_ = 0.0;
  T detour_ = 0.0;
};

}  // namespace d3roc::D3ROC_ISA
