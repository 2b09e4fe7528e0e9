// Risk-sensitive differential dynamic programming for given values of theta.
#pragma once

#include <chrono>
#include <cstddef>
#include <limits>
#include <memory>
#include <optional>
#include <vector>

#include "d3roc/history.hpp"
#include "d3roc/plan.hpp"
#include "d3roc/problem.hpp"

namespace d3roc {

using Clock = std::chrono::steady_clock;

struct SolverSettings {
  int max_iterations = 500;
  /// Converged when a full step promises less than this share of the risk.
  double tolerance = 1e-10;
  /// Let the plan move towards lower noise. False freezes the covariance, as the paper does.
  bool noise_gradient = true;
  /// Standard deviations by which chance constraints are tightened; by default `chance_margin`. If
  /// no constraint has a probability, it applies to all.
  std::optional<double> margin = {};
};

/// Where a solve starts. The pointers are borrowed for the call.
struct Start {
  const double* x0 = nullptr;         ///< (n)
  const double* reference = nullptr;  ///< (horizon + 1, n), or null for the cost's own goal
  const double* u = nullptr;          ///< (horizon, m), or null for the control reference
  /// With `gains` (horizon, m, n), the first rollout is steered towards these states (horizon, n).
  const double* x = nullptr;
  const double* gains = nullptr;
  Clock::time_point deadline = Clock::time_point::max();
  /// If positive, only the theta with the least risk + kl_bound / theta is wanted, and the others
  /// stop as soon as they cannot beat it or `objective_to_beat`.
  double kl_bound = 0;
  double objective_to_beat = std::numeric_limits<double>::infinity();
  const double* u_reference = nullptr;  ///< (horizon, m), or null for the cost's own u_ref
  /// (horizon + 1, n): states for `solve` to start near. They need not be a rollout.
  const double* x_init = nullptr;
  const Conditions* conditions = nullptr;  ///< null for `usual_conditions`
};

/// No disturbance, the fitted noise, the parameters' defaults, and the nominal command sent before.
Conditions usual_conditions(const Problem& problem);

/// The local model along a trajectory, for analysis.
struct Expansion {
  double cost = 0;
  std::vector<double> a;             ///< (horizon, n, n)
  std::vector<double> b;             ///< (horizon, n, m)
  std::vector<double> gradient;      ///< (horizon + 1, n + m)
  std::vector<double> hessian;       ///< (horizon + 1, n + m, n + m), made convex
  std::vector<double> noise_factor;  ///< (horizon, n, n): L with L L' = g W g'
  std::vector<double> noise_slope;   ///< (horizon, n + m): the noise gradient at `theta`
  std::vector<double> value_weight;  ///< (horizon, n, n): twice the risk's derivative by W
};

namespace detail {
class GivenThetas;
class Optimizer;
}  // namespace detail

/// Owns the workspace, allocated at construction. One thread at a time may use a solver.
class Solver {
 public:
  /// `batched` also sets up the SIMD lanes that several values of theta share.
  Solver(std::shared_ptr<const Problem> problem, const SolverSettings& settings, bool batched);
  Solver(Solver&&) noexcept;
  Solver& operator=(Solver&&) noexcept;
  ~Solver();

  const Problem& problem() const { return *problem_; }
  /// A plan of the right size. Solving into it allocates nothing.
  Plan make_plan() const;

  /// Solves for as many of `thetas` as fit in the lanes, and returns how many that was. It takes
  /// the start as it is, and may end on a saddle.
  int solve_some(const Start& start, const double* thetas, int count, Outcome* outcomes);
  /// Copies out solution `index` of the last `solve_some`.
  void extract(int index, Plan& plan) const;
  /// One plan for each theta. It finds a first guess where the start has none or one that diverges,
  /// and leaves saddles.
  void solve(const Start& start, const double* thetas, int count, Plan* plans);
  /// Rolls the starting policy out, without improving it. False if that is not finite.
  bool roll_out(const Start& start, Plan& plan);
  Expansion expand(const Start& start, double theta);
  /// Repeats the backward pass of the last single solve, for benchmarks.
  void repeat_backward_pass(int times);
  /// From now on, keeps up to `capacity` iterations of each solve. Zero turns that off.
  void keep_history(std::size_t capacity);
  /// Of the last call of `solve` or `solve_some`.
  const std::vector<Iteration>& history() const;

 private:
  std::shared_ptr<const Problem> problem_;
  std::unique_ptr<detail::Optimizer> optimizer_;
  std::unique_ptr<detail::GivenThetas> given_thetas_;
};

/// Solves for many values of theta on up to `threads` threads (0: all cores). The results do not
/// depend on the number of threads.
std::vector<Plan> solve(const std::shared_ptr<const Problem>& problem, const Start& start,
                        const std::vector<double>& thetas, const SolverSettings& settings = {},
                        int threads = 1);

/// What the noise will do under a plan's policy.
struct Forecast {
  std::vector<double> disturbance;  ///< (horizon, c): the expected noise
  std::vector<double> covariance;   ///< (horizon + 1, n, n): of the state
};

/// It allocates, so a control step does not make one unasked.
Forecast forecast(const Problem& problem, const Plan& plan);

/// The cost of states (steps + 1, n) and controls (steps, m), for any number of steps; past the
/// horizon, time-varying weights keep their last value. The references are like `x` and `u`, and
/// the parameters have a row for each state; or they are null.
double trajectory_cost(const Problem& problem, const double* x, const double* u,
                       const double* reference, int steps, const double* u_reference = nullptr,
                       const double* parameters = nullptr);

}  // namespace d3roc
