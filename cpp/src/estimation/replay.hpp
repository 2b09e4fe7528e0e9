// The filter over a whole stretch of a log.
#pragma once

#include <vector>

#include "d3roc/filter.hpp"
#include "estimation/kalman.hpp"

namespace d3roc::detail {

struct LoggedRows : Stretch {
  /// A row of the loop's for each row, which holds for its readings and for the step after them.
  /// Null stands for their defaults.
  const double* parameters = nullptr;
  const double* sigmas = nullptr;  ///< (rows, k); NaN or null for the sensors' own
};

/// For the rows and the loop of an AlignedLog.
class Replay {
 public:
  explicit Replay(const Loop& loop);

  /// use(row, track), after each row's readings. Where the start is not given, the filter starts
  /// with next to no knowledge around `center` (n), or else around `find_start`.
  template <class Use>
  void filter(const LoggedRows& stretch, const double* center, Use use) {
    Track track = start(kalman_, stretch, center);
    for (std::size_t row = 0; row < stretch.rows; ++row) {
      advance(kalman_, stretch, row, track);
      use(row, track);
    }
  }

  std::vector<Belief> smooth(const LoggedRows& stretch, const double* center = nullptr);
  /// The state at the first row, by the best of the guesses and then by the smoother.
  std::vector<double> find_start(const LoggedRows& stretch);

  Plant& plant() { return plant_; }
  /// What acts on the way to this row.
  Excitation before(const LoggedRows& stretch, std::size_t row) const;
  /// What its readings are taken under.
  Excitation at(const LoggedRows& stretch, std::size_t row) const;

 private:
  Track start(Kalman& kalman, const LoggedRows& stretch, const double* center);
  void advance(Kalman& kalman, const LoggedRows& stretch, std::size_t row, Track& track);

  Plant plant_;
  Kalman kalman_;
};

}  // namespace d3roc::detail
