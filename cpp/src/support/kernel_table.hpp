// The boundary between portable code and the kernels, which are compiled once for each
// instruction set. No Eigen type crosses it.
#pragma once

#include <cstddef>

#include "control/layout.hpp"
#include "d3roc/divergence.hpp"
#include "d3roc/solver.hpp"

namespace d3roc::detail {

constexpr int kMaxLanes = 8;

/// A start, with what only the core itself varies. Its conditions are never null.
struct Request : Start {
  /// Leaves the noise gradient out, whatever the settings say.
  bool freeze_noise = false;
  /// If positive, the first trajectory is disturbed by about this share of its cost.
  double nudge = 0;
  /// Chooses the direction of the nudge.
  int nudge_pattern = 0;
  /// If positive, the horizon ends early, after this many stages.
  int stages = 0;
  /// Moves theta to where risk + kl_bound / theta is least. Only for a single theta.
  bool finds_theta = false;
  /// Goes with `gains`; see Plan. May be null.
  const double* inner_gains = nullptr;
};

struct Result : Outcome {
  /// The cost curves downwards somewhere along the trajectory, which the backward pass ignores.
  bool is_concave = false;
};

/// A trajectory as plain iLQG sees it.
struct Survey {
  double cost = 0;
  double noise_cost = 0;  ///< what the noise adds in expectation
  double saving = 0;      ///< what one full step promises
};

/// The local model along a trajectory, in the solver's own vectors: see Layout. a is n + k.
struct LocalModel {
  double cost = 0;
  std::vector<double> a;             ///< (horizon, a, a)
  std::vector<double> b;             ///< (horizon, a, m)
  std::vector<double> gradient;      ///< (horizon + 1, n + m)
  std::vector<double> hessian;       ///< (horizon + 1, n + m, n + m)
  std::vector<double> noise_factor;  ///< (horizon, a, c)
  std::vector<double> noise_slope;   ///< (horizon, n + m)
  std::vector<double> value_weight;  ///< (horizon, a, a)
  std::vector<double> noise_mean;    ///< (horizon, c)
};

/// What an engine is made for. It must outlive the engine.
struct Setup {
  const Problem& problem;
  const Layout& layout;
  const SolverSettings& settings;
  /// For each constraint, in standard deviations.
  const double* margins;
};

class Engine {
 public:
  Engine();
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  virtual ~Engine();

  virtual int width() const = 0;
  /// Whether an iteration as long as the last would end by the deadline.
  virtual bool has_time(Clock::time_point deadline) const = 0;
  virtual void solve(const Request& request, const double* thetas, int count, Result* results) = 0;
  /// The trajectory of the last call, with gains if it made any.
  virtual void extract(int lane, Plan& plan) const = 0;
  virtual void repeat_backward_pass(int times) = 0;
};

/// The engine for one theta at a time, which can do more than solve.
class SingleEngine : public Engine {
 public:
  /// Rolls the starting policy out. Returns its cost, which is NaN if that fails.
  virtual double roll_out(const Request& request) = 0;
  /// The same for the policy that multiple shooting makes of `x_init` and `u`.
  virtual double shoot(const Request& request) = 0;
  virtual Survey survey(const Request& request) = 0;
  /// `model` comes already sized.
  virtual void expand(const Request& request, double theta, LocalModel& model) = 0;
};

/// Rows [begin, end) of a set of queries.
struct Range {
  std::size_t begin;
  std::size_t end;
};

struct Windows {
  const double* residuals;
  int states;
  int repeats;
  int dimension;
  int width;
};

struct KernelTable {
  const char* name;
  int lanes;
  SingleEngine* (*new_single_engine)(const Setup&);
  Engine* (*new_lane_engine)(const Setup&);
  /// The squared distance from each query in the range to its k-th nearest point.
  void (*kth_distances)(Samples queries, Range, Samples points, int k, double* out);
  /// The same within every window, into out (windows, repeats).
  void (*window_kth_distances)(const Windows&, Range, int k, double* out);
  void (*evaluate_noise)(const Noise&, const double* z, std::size_t count, int width, double* mean,
                         double* variance);
};

const KernelTable& kernels();

}  // namespace d3roc::detail
