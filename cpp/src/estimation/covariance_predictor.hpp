// Runs the filter's covariance ahead along a path, with each sensor reading in its own rhythm.
#pragma once

#include <optional>

#include "d3roc/plan.hpp"
#include "estimation/plant.hpp"

namespace d3roc::detail {

/// An outlook of the right sizes, for a state that is known.
PredictedCovariance make_predicted_covariance(const Loop& loop);

class CovariancePredictor {
 public:
  /// With `adapts`, each sensor's innovations are as large as they have been of late.
  CovariancePredictor(const Loop& loop, bool adapts);

  /// The path has the states (horizon + 1, n) and the commands (horizon, m). Without states the
  /// robot stays where it is, and without commands it gets the nominal one.
  void predict_covariance(const Belief& belief, const Conditions& conditions, const double* x,
                          const double* u, PredictedCovariance& outlook);

 private:
  void adapt(const Belief& belief, int horizon, int size, PredictedCovariance& outlook);

  bool adapts_;
  std::optional<Plant> plant_;
  std::optional<Gaussian> gaussian_;
  std::vector<double> nominal_;
  std::vector<double> acting_;
  std::vector<double> scales_;  ///< of each state's error
  std::vector<double> weights_;
};

}  // namespace d3roc::detail
