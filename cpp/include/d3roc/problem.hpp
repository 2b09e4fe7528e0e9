// An optimal control problem over a finite horizon: a system, its terms, and limits on the
// commands.
#pragma once

#include <memory>
#include <vector>

#include "d3roc/compat/terms.hpp"
#include "d3roc/system.hpp"
#include "d3roc/term.hpp"

namespace d3roc {

/// Immutable and cheap to share: solvers and controllers hold it by pointer. The `with_` methods
/// return copies that have their argument in place of any other. They throw std::invalid_argument,
/// naming the part that does not fit.
class Problem {
 public:
  /// A problem with no cost, constraint or limit yet.
  static Problem for_system(System system, int horizon);

  /// One of the same state and control sizes.
  Problem with_system(System system) const;
  Problem with_quadratic_costs(std::vector<QuadraticCost> costs) const;
  Problem with_tape_costs(std::vector<TapeCost> costs) const;
  Problem with_change_costs(std::vector<ChangeCost> costs) const;
  /// All other costs, and the constraints.
  Problem with_terms(std::vector<Term> terms) const;
  /// (m) each: u_min <= a command <= u_max. An empty side has no limit.
  Problem with_limits(std::vector<double> u_min, std::vector<double> u_max) const;
  /// (m) each: du_min <= a command - the one before <= du_max. An empty du_min mirrors du_max.
  Problem with_rate_limits(std::vector<double> du_min, std::vector<double> du_max) const;
  /// In place of every Qf: the infinite-horizon cost of the quadratic and the change costs, for the
  /// plant with its lags and delays, linearised at the end of each step's reference.
  Problem with_riccati_terminal_cost() const;
  /// In place of every u_ref: the command that holds the reference, under the estimated offsets. A
  /// step's own u_reference still comes first.
  Problem with_steady_u_ref() const;
  /// The constraints' probability becomes that of no breach of any of them in this many steps.
  /// With zero it is for one constraint at one step.
  Problem with_probability_steps(int steps) const;
  /// Each cost and constraint that has a parameter of one of these names gets that default value.
  Problem with_shared_values(const Parameters& values) const;

  const System& system() const { return system_; }
  int horizon() const { return horizon_; }
  const std::vector<QuadraticCost>& quadratic_costs() const { return quadratic_costs_; }
  const std::vector<TapeCost>& tape_costs() const { return tape_costs_; }
  const std::vector<ChangeCost>& change_costs() const { return change_costs_; }
  const std::vector<Term>& cost_terms() const { return cost_terms_; }
  /// A plan's `violated_constraint` is a position here.
  const std::vector<Term>& constraint_terms() const { return constraint_terms_; }
  /// The tighter of its own limits and the actuators'. They are infinite where there is none.
  const std::vector<double>& u_min() const { return limits_.u_min; }
  const std::vector<double>& u_max() const { return limits_.u_max; }
  const std::vector<double>& du_min() const { return limits_.du_min; }
  const std::vector<double>& du_max() const { return limits_.du_max; }
  bool has_limits() const { return has_limits_; }
  bool has_rate_limits() const { return has_rate_limits_; }
  /// By more than the plain limits on the commands.
  bool is_constrained() const { return has_rate_limits_ || !constraint_terms_.empty(); }
  bool has_riccati_terminal_cost() const { return has_riccati_terminal_cost_; }
  bool has_steady_u_ref() const { return has_steady_u_ref_; }
  int probability_steps() const { return probability_steps_; }
  /// With which each row of a constraint must hold at one step; zero if it is no chance constraint.
  double step_probability(int constraint) const;

  /// Those of the model, the tape costs, the cost terms and the constraints, one after another.
  const Parameters& parameters() const { return parameters_; }
  /// How many of the latest commands a plan depends on.
  int commands() const;
  /// (n) and (m): the costs' goals and their u_ref. Where the costs differ, each counts by its
  /// weight. The goal is empty if no cost has one.
  const std::vector<double>& goal() const { return goal_; }
  const std::vector<double>& u_ref() const { return u_ref_; }

  // Short for the system's.
  const Model& model() const { return system_.model(); }
  const Noise& noise() const { return system_.noise(); }
  int states() const { return system_.states(); }
  int controls() const { return system_.controls(); }
  const Sensors& sensors() const { return system_.sensors(); }
  const Actuators& actuators() const { return system_.actuators(); }
  const std::vector<Varying>& varying() const { return system_.varying(); }
  const std::vector<int>& delays() const { return system_.delays(); }
  int delay_steps() const { return system_.longest_delay(); }

  // The interface of earlier releases. It is defined in compat/, in terms of the one above. The
  // getters leave out what their types cannot hold.
  Problem(std::shared_ptr<const Model> model, Cost cost, std::shared_ptr<const Noise> noise,
          int horizon, std::vector<double> u_min = {}, std::vector<double> u_max = {},
          ProblemOptions options = {});
  Problem with_sensors(Sensors sensors) const;
  Problem with_actuators(Actuators actuators) const;
  Problem with_delays(std::vector<int> delays) const;
  Problem with_varying(std::vector<Varying> parameters) const;
  Problem with_requirements(std::vector<Requirement> requirements) const;
  Problem with_region_costs(RegionCosts costs) const;
  const Cost& cost() const;
  const RegionCosts& region_costs() const;
  const std::vector<Requirement>& requirements() const;
  const std::vector<Constraint>& constraints() const;

 private:
  struct Limits {
    std::vector<double> u_min;
    std::vector<double> u_max;
    std::vector<double> du_min;
    std::vector<double> du_max;
  };

  Problem(System system, int horizon);
  /// Checks the whole, and renews what follows from the parts.
  void finish();
  void combine_limits();
  template <class Change>
  Problem changed(Change change) const;
  const detail::ReleasedTerms& released_terms() const;

  System system_;
  int horizon_;
  std::vector<QuadraticCost> quadratic_costs_;
  std::vector<TapeCost> tape_costs_;
  std::vector<ChangeCost> change_costs_;
  std::vector<Term> cost_terms_;
  std::vector<Term> constraint_terms_;
  Limits own_limits_;
  Limits limits_;
  bool has_limits_ = false;
  bool has_rate_limits_ = false;
  bool has_riccati_terminal_cost_ = false;
  bool has_steady_u_ref_ = false;
  int probability_steps_ = 0;
  int chance_rows_ = 0;
  Parameters parameters_;
  std::vector<double> goal_;
  std::vector<double> u_ref_;
  std::shared_ptr<detail::ReleasedTerms> released_terms_;
};

}  // namespace d3roc
