// A controller's extended Kalman filter, by itself.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "d3roc/belief.hpp"
#include "d3roc/faults.hpp"
#include "d3roc/problem.hpp"

namespace d3roc {

/// Rows that follow one another a step apart. The pointers are borrowed for the call.
struct Stretch {
  std::size_t rows = 0;
  const double* measurements = nullptr;  ///< (rows, k); NaN where a sensor gave nothing
  /// (rows, m): those that acted after each row, so any delay is already in them.
  const double* controls = nullptr;
  /// (n) and (n, n): the state before the first reading, if that is known; see `Estimator::reset`.
  const double* start = nullptr;
  const double* start_covariance = nullptr;
};

namespace detail {
class StateEstimator;
struct Snapshot;
}  // namespace detail

/// After construction `update` allocates nothing. One thread at a time may use an estimator.
class Estimator {
 public:
  /// The problem must have sensors. Its cost counts only for the command before the first.
  explicit Estimator(std::shared_ptr<const Problem> problem);
  Estimator(Estimator&&) noexcept;
  Estimator& operator=(Estimator&&) noexcept;
  ~Estimator();

  /// Moves a step on and takes the measurement (k). `applied` (m) is the command sent since the
  /// last call, or null if it is unchanged. `parameters` is one row of Problem::parameters(), or
  /// null. The result is valid until the next call. A call that throws leaves no trace.
  const Belief& update(const double* measurement, const double* applied = nullptr,
                       const double* parameters = nullptr);
  /// The same after `elapsed` steps, which need not be a whole number.
  const Belief& update_after(double elapsed, const double* measurement,
                             const double* applied = nullptr, const double* parameters = nullptr);
  /// Starts again: from this state (n) and covariance (n, n), or else from the first measurements.
  /// A state without a covariance is exact.
  void reset(const double* state = nullptr, const double* covariance = nullptr);
  /// The belief at each row, given all rows. It allocates, and leaves the filter as it is.
  std::vector<Belief> smooth(const Stretch& stretch) const;

  /// What the last update found wrong.
  const Faults& faults() const;
  const Problem& problem() const { return *problem_; }

 private:
  friend struct detail::Snapshot;

  std::shared_ptr<const Problem> problem_;
  std::unique_ptr<detail::StateEstimator> estimator_;
  std::vector<double> parameters_;
};

}  // namespace d3roc
