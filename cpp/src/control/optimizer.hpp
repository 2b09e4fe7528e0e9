// The engines of one problem: one for a single theta, and one with a theta in each SIMD lane.
#pragma once

#include <memory>

#include "support/kernel_table.hpp"

namespace d3roc::detail {

/// Of the cost: far above the tolerance, and well within the basin of a true minimum.
constexpr double kSaddleNudge = 0.01;

/// About what a controller for one theta allocates.
double workspace_bytes(const Problem& problem);

/// A plan of the right size. Solving into it allocates nothing.
Plan make_plan(const Problem& problem);

void require_fit(const Problem& problem, const Conditions& conditions);

/// Copies `plan` into `target`, which `make_plan` made for a problem of the same sizes. Where the
/// two problems differ otherwise, what does not carry over stays as it is.
void take_over(const Plan& plan, Plan& target);

/// Whether `a` is better than `b`: in meeting the constraints, and else in risk by this share.
bool is_below(const Outcome& a, const Outcome& b, double share);

/// `request`, starting from the policy of `plan`.
Request following(Request request, const Plan& plan);

class Optimizer {
 public:
  /// `kl_bound` is for the margins of chance constraints.
  Optimizer(const Problem& problem, const SolverSettings& settings, double kl_bound, bool batched);

  const Problem& problem() const { return problem_; }
  const SolverSettings& settings() const { return settings_; }
  const Layout& layout() const { return layout_; }
  const Conditions& usual() const { return usual_; }
  /// `start`, with the usual conditions if it has none.
  Request complete(const Start& start) const;
  SingleEngine& single() {
    last_ = single_.get();
    return *single_;
  }
  Engine& last() const { return *last_; }

  /// Whether another iteration fits. A refusal is remembered, as is a solve that was cut short.
  bool has_time(const Request& request);
  bool was_cut_short() const { return was_cut_short_; }
  void start_afresh() { was_cut_short_ = false; }

  /// Solves for as many of `thetas` as fit in the lanes, and returns how many that was.
  int solve_some(const Request& request, const double* thetas, int count, Result* results);
  /// `plan` may be the one that the request follows.
  Result solve(const Request& request, double theta, Plan& plan);

  /// Solves again from a disturbed `plan`, and replaces it if that ends clearly lower.
  bool shake(const Request& request, double nudge, int pattern, Plan& plan);
  /// The backward pass drops all negative curvature, so it takes a saddle for a minimum. This
  /// shakes a plan that may be one: the cost is concave along it, or it was optimal from the start.
  void leave_saddle(const Request& request, bool is_concave, bool has_moved, Plan& plan);

  /// A linear model with convex costs and constant noise has one minimum.
  bool is_convex() const { return is_convex_; }
  /// Whether plans are drawn towards quiet ground.
  bool seeks_quiet() const { return seeks_quiet_; }

 private:
  const Problem& problem_;
  SolverSettings settings_;
  Layout layout_;
  Conditions usual_;
  std::vector<double> margins_;
  std::unique_ptr<SingleEngine> single_;
  std::unique_ptr<Engine> lanes_;
  Engine* last_ = nullptr;
  bool is_convex_ = false;
  bool seeks_quiet_ = false;
  bool was_cut_short_ = false;
};

}  // namespace d3roc::detail
