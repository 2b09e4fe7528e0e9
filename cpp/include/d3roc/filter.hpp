// A controller's extended Kalman filter, by itself.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "d3roc/belief.hpp"
#include "d3roc/faults.hpp"
#include "d3roc/observation.hpp"
#include "d3roc/system.hpp"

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

class Problem;

namespace detail {
struct Loop;
class StateEstimator;
struct Snapshot;
}  // namespace detail

/// After construction `update` allocates nothing. One thread at a time may use an estimator.
class Estimator {
 public:
  /// The system must have sensors.
  static Estimator for_system(System system);
  /// The very filter of a controller for this problem, which also knows the limits of the commands.
  explicit Estimator(std::shared_ptr<const Problem> problem);
  Estimator(Estimator&&) noexcept;
  Estimator& operator=(Estimator&&) noexcept;
  ~Estimator();

  /// Moves a step on and takes the measurement (k). `applied` (m) is the command sent since the
  /// last call, or null if it is unchanged. `parameters` is one row of `parameters()`, or
  /// null. The result is valid until the next call. A call that throws leaves no trace.
  const Belief& update(const double* measurement, const double* applied = nullptr,
                       const double* parameters = nullptr);
  /// The same after `elapsed` steps, which need not be a whole number.
  const Belief& update_after(double elapsed, const double* measurement,
                             const double* applied = nullptr, const double* parameters = nullptr);
  /// The same, for readings that bring their own `sigmas` or `latencies`. Its `parameters` are one
  /// row here, and what is for a plan is ignored.
  const Belief& update_from(const Observation& observation);
  /// Starts again: from this state (n) and covariance (n, n), or else from the first measurements.
  /// A state without a covariance is exact.
  void reset(const double* state = nullptr, const double* covariance = nullptr);
  /// The belief at each row, given all rows. It allocates, and leaves the filter as it is.
  std::vector<Belief> smooth(const Stretch& stretch) const;
  /// The same with a row of `parameters()` for each row of the log, such as its measured inputs,
  /// and with each reading's own standard deviation (rows, k). Either may be null.
  std::vector<Belief> smooth_with(const Stretch& stretch, const double* parameters,
                                  const double* sigmas = nullptr) const;

  /// What the last update found wrong.
  const Faults& faults() const;
  const System& system() const;
  /// Those of the model; and after them, if it was made for a problem, those of that one's terms.
  const Parameters& parameters() const;
  /// Throws std::invalid_argument if it was made for a system.
  const Problem& problem() const;

 private:
  friend struct detail::Snapshot;

  /// `owner` keeps what the loop refers to.
  Estimator(std::shared_ptr<const void> owner, const detail::Loop& loop);

  std::shared_ptr<const void> owner_;
  const Problem* problem_ = nullptr;
  const double* goal_ = nullptr;  ///< where it starts, for the states that no sensor shows at once
  std::unique_ptr<detail::StateEstimator> estimator_;
  std::vector<double> parameters_;
};

}  // namespace d3roc
