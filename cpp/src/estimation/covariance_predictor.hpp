// Runs the filter's covariance ahead along a path, with each sensor reading in its own rhythm.
//
// That takes longer than a solve. So while the filter does what the last prediction said, that one
// is shifted by a step, and only its last stage is new.
#pragma once

#include <optional>

#include "d3roc/plan.hpp"
#include "estimation/plant.hpp"

namespace d3roc::detail {

/// An outlook of the right sizes, for a state that is known.
PredictedCovariance make_predicted_covariance(const Loop& loop);

/// The states (horizon + 1, n) and the commands (horizon, m). Without states the robot stays where
/// it is, and without commands it gets the nominal one.
struct PlannedPath {
  const double* x = nullptr;
  const double* u = nullptr;
  StageMatrices jacobians = {};  ///< the solver's, if it has them already
};

/// The filter at the last stage of the last plan's prediction.
struct FinalBelief {
  std::optional<Gaussian> gaussian;
  bool is_known = false;
};

class CovariancePredictor {
 public:
  /// With `adapts`, each sensor's innovations are as large as they have been of late.
  CovariancePredictor(const Loop& loop, bool adapts);

  void predict(const Belief& belief, const Conditions& conditions, PlannedPath path,
               PredictedCovariance& outlook);
  /// Whether `belief` is what the prediction of `last` expected a step later.
  bool holds(const Plan& last, const Belief& belief) const;
  /// If so, this may take the place of `predict`.
  void shift(const Plan& last, const Belief& belief, const Conditions& conditions, PlannedPath path,
             PredictedCovariance& outlook);
  /// The latest prediction has gone into a plan.
  void commit();
  FinalBelief& final_belief() { return final_; }

 private:
  void predict_stage(int t, const Belief& belief, const Conditions& conditions, PlannedPath path,
                     PredictedCovariance& outlook);
  void adapt(const Belief& belief, int horizon, int size, PredictedCovariance& outlook);

  bool adapts_;
  std::optional<Plant> plant_;
  std::optional<Gaussian> gaussian_;
  bool is_finite_ = true;
  FinalBelief final_;
  std::vector<double> nominal_;
  std::vector<double> acting_;
  std::vector<double> before_;  ///< the mean, before a path moves it
  std::vector<double> scales_;  ///< of each state's error
  std::vector<double> weights_;
};

}  // namespace d3roc::detail
