// Runs the filter's covariance ahead along a path, with each sensor reading in its own rhythm.
#pragma once

#include <optional>

#include "d3roc/solver.hpp"
#include "estimation/plant.hpp"

namespace d3roc::detail {

/// An outlook of the right sizes, for a state that is known.
Outlook make_outlook(const Problem& problem);

class Forecaster {
 public:
  /// With `adapts`, each sensor's innovations are as large as they have been of late.
  Forecaster(const Problem& problem, bool adapts);

  /// The path has the states (horizon + 1, n) and the commands (horizon, m). Without states the
  /// robot stays where it is, and without commands it gets the usual one.
  void foresee(const Belief& belief, const Conditions& conditions, const double* x, const double* u,
               Outlook& outlook);

 private:
  bool adapts_;
  std::optional<Plant> plant_;
  std::optional<Gaussian> gaussian_;
  std::vector<double> usual_;
  std::vector<double> acting_;
};

}  // namespace d3roc::detail
