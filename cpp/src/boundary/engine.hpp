// The solver as portable code sees it, and what it reports.
#pragma once

#include <cstdint>
#include <limits>

#include "boundary/constraint_prediction.hpp"
#include "boundary/kernel_table.hpp"
#include "boundary/layout.hpp"
#include "boundary/request.hpp"

namespace d3roc::detail {

/// In standard deviations. A wider one comes from a large KL bound, and says little of the noise.
constexpr double kWidestUsefulMargin = 10;

/// Of a cost or an objective. Less than this may be the same minimum, converged further.
constexpr double kClearFall = 1e-3;

/// The most rows that can bind in one step.
constexpr double kMostActiveRows = 4000;

/// Why a plan that no small step improves may still be a poor one.
enum class Obstruction : std::uint8_t {
  kNone,
  kDetour,    ///< it goes out of its way for lower noise, which may be lower still elsewhere
  kSaddle,    ///< the problem curves downwards along it, which the backward pass ignores
  kFlatSpot,  ///< it does nothing about its cost
  kBreach,    ///< it breaks a constraint later than the noise could have caused
};

/// How a plan meets its chance constraints.
struct Chances {
  /// The least, in standard deviations.
  double clearance = std::numeric_limits<double>::infinity();
  /// These two leave out what the plan for an estimate may leave to later stages.
  double paced_clearance = std::numeric_limits<double>::infinity();
  bool falls_short = false;   ///< of a margin or of a constraint
  bool is_near = false;       ///< one binds, or nearly
  bool is_never_met = false;  ///< one cannot be met even at the end of the horizon
};

/// What the core knows of a plan beyond its Outcome.
struct Diagnosis {
  bool is_broken = false;     ///< a constraint is, and not merely a margin
  double squared_breach = 0;  ///< the distances beyond the constraints, over all stages
  /// By how much the plan's own noise cost exceeds that of the objective, which has another anchor.
  double expansion_error = 0;
  double penalty = 0;  ///< the constraints' part of the objective
  Chances chances = {};
  Obstruction obstruction = Obstruction::kNone;
  KnownSpread known = {};
  /// Where the search would have moved theta with no tolerance; zero near breakdown.
  double best_theta = 0;
};

struct Result : Outcome, Diagnosis {};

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
  std::vector<double> noise_root;    ///< (horizon, c, c): of the covariance of w
};

/// What estimation sees of a problem, which must outlive it.
Loop loop_of(const Problem& problem);

/// Rows h <= 0 of a constraint. An equality has h <= 0 and then -h <= 0.
int rows_of(const Term& constraint);

/// Whether a plan can choose how large its noise is. A built-in model only turns its noise.
bool noise_size_varies(const Problem& problem);

/// By how many standard deviations one constraint is tightened.
struct Margin {
  double quantile = 0;
  /// The part of that which was learned from the errors of the first stages. It says nothing of the
  /// later ones, so after `stage`, unless that is zero, it adds no more distance than it does
  /// there.
  double learned = 0;
  int stage = 0;
};

/// What an engine is made for. It must outlive the engine.
struct Setup {
  const Problem& problem;
  const Layout& layout;
  const SolverSettings& settings;
  /// For each constraint. They may change between solves.
  const Margin* margins;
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
  /// After that: the Jacobians by the state along it.
  virtual StageMatrices linearize() = 0;
  /// As `roll_out`, for the policy that multiple shooting makes of `x_init` and `u`.
  virtual double shoot(const Request& request) = 0;
  /// Only the fields about constraints, for the trajectory of either.
  virtual Outcome find_breach() = 0;
  /// For the trajectory of the last `solve` or `find_breach`. There must be a chance constraint.
  virtual void predict_constraints(ConstraintPrediction* predictions, double* slopes) = 0;
  /// `model` comes already sized.
  virtual void expand(const Request& request, double theta, LocalModel& model) = 0;
};

}  // namespace d3roc::detail
