// An optimal control problem over a finite horizon.
#pragma once

#include <memory>
#include <vector>

#include "d3roc/constraint.hpp"
#include "d3roc/cost.hpp"
#include "d3roc/model.hpp"
#include "d3roc/noise.hpp"
#include "d3roc/sensors.hpp"

namespace d3roc {

struct ProblemOptions {
  std::vector<Constraint> constraints = {};
  /// (m): the most that a command may differ from the one before it. Empty means no limit.
  std::vector<double> du_max = {};
  /// A command acts this many steps after it was sent.
  int delay_steps = 0;
};

/// Immutable and cheap to share: solvers and controllers hold it by pointer.
class Problem {
 public:
  /// Empty limits mean none. Throws std::invalid_argument, naming the part that does not fit.
  Problem(std::shared_ptr<const Model> model, Cost cost, std::shared_ptr<const Noise> noise,
          int horizon, std::vector<double> u_min = {}, std::vector<double> u_max = {},
          ProblemOptions options = {});

  /// Copies with these in place of any others. They throw as the constructor does.
  Problem with_sensors(Sensors sensors) const;
  Problem with_actuators(Actuators actuators) const;
  /// These take the place of the options' constraints.
  Problem with_requirements(std::vector<Requirement> requirements) const;
  Problem with_region_costs(RegionCosts costs) const;
  /// (m) each: du_min <= a command - the one before <= du_max.
  Problem with_rate_limits(std::vector<double> du_min, std::vector<double> du_max) const;
  /// (m): the steps after which each control's command acts.
  Problem with_delays(std::vector<int> delays) const;
  Problem with_varying(std::vector<Varying> parameters) const;
  /// In place of every Qf: the infinite-horizon cost of the quadratic and the change costs, for the
  /// plant with its lags and delays, linearised at the end of each step's reference.
  Problem with_riccati_terminal_cost() const;
  /// In place of every u_ref: the command that holds the reference, under the estimated offsets. A
  /// step's own u_reference still comes first.
  Problem with_steady_u_ref() const;

  const Model& model() const { return *model_; }
  const Cost& cost() const { return cost_; }
  const Noise& noise() const { return *noise_; }
  int horizon() const { return horizon_; }
  int states() const { return model_->shape().states; }
  int controls() const { return model_->shape().controls; }
  const std::vector<double>& u_min() const { return u_min_; }
  const std::vector<double>& u_max() const { return u_max_; }
  bool has_limits() const { return has_limits_; }
  /// All of them. A plan's `violated_constraint` is a position here.
  const std::vector<Requirement>& requirements() const { return requirements_; }
  /// Those among them that a Constraint can hold.
  const std::vector<Constraint>& constraints() const { return options_.constraints; }
  const RegionCosts& region_costs() const { return region_costs_; }
  /// Infinite where there is no limit.
  const std::vector<double>& du_max() const { return options_.du_max; }
  const std::vector<double>& du_min() const { return du_min_; }
  bool has_rate_limits() const { return has_rate_limits_; }
  /// The longest of `delays`.
  int delay_steps() const { return options_.delay_steps; }
  const std::vector<int>& delays() const { return delays_; }
  /// How many of the latest commands a plan depends on.
  int commands() const;
  /// Those of the model, of each cost term and of each constraint, one after another.
  const Parameters& parameters() const { return parameters_; }
  /// Of size zero if there are none.
  const Sensors& sensors() const { return sensors_; }
  /// With an entry for each control in each part.
  const Actuators& actuators() const { return actuators_; }
  const std::vector<Varying>& varying() const { return varying_; }
  bool has_riccati_terminal_cost() const { return has_riccati_terminal_cost_; }
  bool has_steady_u_ref() const { return has_steady_u_ref_; }

 private:
  void set_requirements(std::vector<Requirement> requirements);
  void set_rate_limits(std::vector<double> du_min, std::vector<double> du_max);
  void set_delays(std::vector<int> delays);

  std::shared_ptr<const Model> model_;
  Cost cost_;
  std::shared_ptr<const Noise> noise_;
  int horizon_;
  std::vector<double> u_min_;
  std::vector<double> u_max_;
  ProblemOptions options_;
  std::vector<Requirement> requirements_;
  RegionCosts region_costs_;
  std::vector<double> du_min_;
  std::vector<int> delays_;
  Parameters parameters_;
  Sensors sensors_;
  Actuators actuators_;
  std::vector<Varying> varying_;
  bool has_limits_ = false;
  bool has_rate_limits_ = false;
  bool has_riccati_terminal_cost_ = false;
  bool has_steady_u_ref_ = false;
};

}  // namespace d3roc
