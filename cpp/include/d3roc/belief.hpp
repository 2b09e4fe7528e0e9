// What is known of a robot from its sensors, and what will be.
#pragma once

#include <vector>

namespace d3roc {

/// What became of one sensor's reading.
struct Reading {
  double innovation = 0;  ///< the reading less its prediction; NaN if there was none
  /// The innovation given the readings before it, over its standard deviation `deviation`. NaN also
  /// if it was an outlier, or among the first of a run with no known start.
  double whitened = 0;
  double deviation = 0;
  bool is_rejected = false;
  int silence = 0;   ///< steps since a reading was last used
  int period = 1;    ///< steps between readings; zero while none can be expected
  double scale = 1;  ///< of its recent innovations, as a multiple of the predicted
};

/// The filter's state is s = (x, hidden, the remembered components of the disturbance, parameters).
struct Belief {
  std::vector<double> x;           ///< (n)
  std::vector<double> covariance;  ///< (n, n): of the error in x
  /// The actuators of the controls that lag, and then the offsets of those that drift.
  std::vector<double> hidden = {};
  std::vector<double> disturbance = {};  ///< (c): the persistent part b of the noise
  std::vector<double> root = {};         ///< R, column after column: the covariance of s is R R'
  std::vector<Reading> readings = {};    ///< (k)
  /// It had no start, and still rests on a guess in part. Plans then keep no margins.
  bool is_guess = false;
  /// Those of `System::varying`, and the standard deviations of their errors.
  std::vector<double> parameters = {};
  std::vector<double> parameter_errors = {};
};

/// The filter's corrections and its covariance, predicted along a plan.
struct PredictedCovariance {
  /// (horizon, k, size of s): how a standard normal innovation of each sensor moves the estimate.
  std::vector<double> corrections = {};
  /// Of the estimate's error: (horizon + 1, n, n) with a filter, and else one (n, n) for all
  /// stages.
  std::vector<double> covariance = {};
  bool is_uncertain = false;  ///< false if the state is known exactly
};

/// Its name in earlier releases.
using Outlook = PredictedCovariance;

}  // namespace d3roc
