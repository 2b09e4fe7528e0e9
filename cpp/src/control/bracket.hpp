// A deterministic search for the minimum of risk(theta) + d / theta, a few candidates at a time.
#pragma once

#include <array>

namespace d3roc::detail {

/// Works on log theta, in which the objective is convex for linear-quadratic problems.
class Bracket {
 public:
  static constexpr int kCandidates = 8;

  /// `sensitivity` is the objective's expected relative curvature in log theta; zero if unknown.
  Bracket(double theta, double sensitivity);
  const double* thetas() const { return thetas_.data(); }
  /// Takes the objectives of `thetas()`. Returns true if it proposes new ones.
  bool update(const double* objectives);

 private:
  void propose(double first, double spacing);

  struct Point {
    double position;
    double objective;
  };

  static constexpr int kMaxRounds = 12;
  std::array<double, kCandidates> thetas_{};
  std::array<Point, std::size_t{kCandidates} * kMaxRounds> points_{};
  int count_ = 0;
  double first_ = 0;
  double spacing_ = 0;
};

}  // namespace d3roc::detail
