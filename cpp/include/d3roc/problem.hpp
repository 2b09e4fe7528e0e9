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

  const Model& model() const { return *model_; }
  const Cost& cost() const { return cost_; }
  const Noise& noise() const { return *noise_; }
  int horizon() const { return horizon_; }
  int states() const { return model_->shape().states; }
  int controls() const { return model_->shape().controls; }
  const std::vector<double>& u_min() const { return u_min_; }
  const std::vector<double>& u_max() const { return u_max_; }
  bool has_limits() const { return has_limits_; }
  const std::vector<Constraint>& constraints() const { return options_.constraints; }
  /// Infinite where there is no limit.
  const std::vector<double>& du_max() const { return options_.du_max; }
  bool has_rate_limits() const { return has_rate_limits_; }
  int delay_steps() const { return options_.delay_steps; }
  /// How many of the latest commands a plan depends on.
  int commands() const;
  /// Those of the model, of each cost term and of each constraint, one after another.
  const Parameters& parameters() const { return parameters_; }
  /// Of size zero if there are none.
  const Sensors& sensors() const { return sensors_; }
  /// With an entry for each control in each part.
  const Actuators& actuators() const { return actuators_; }

 private:
  std::shared_ptr<const Model> model_;
  Cost cost_;
  std::shared_ptr<const Noise> noise_;
  int horizon_;
  std::vector<double> u_min_;
  std::vector<double> u_max_;
  ProblemOptions options_;
  Parameters parameters_;
  Sensors sensors_;
  Actuators actuators_;
  bool has_limits_ = false;
  bool has_rate_limits_ = false;
};

}  // namespace d3roc
