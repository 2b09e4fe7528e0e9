// A deterministic search for the minimum of risk(theta) + d / theta, a few candidates at a time.
#pragma once

#include <array>

namespace d3roc::detail {

/// Works on log theta, in which the objective is convex for linear-quadratic problems.
class Bracket {
 public:
  static constexpr int kCandidates = 8;

  void clear() { count_ = rounds_ = 0; }
  /// Takes note of results, whoever proposed them.
  void add(const double* thetas, const double* objectives, int count);
  bool is_empty() const { return count_ == 0; }
  /// Fills `thetas()`, or returns false if the minimum is pinned down. With no result yet they lie
  /// around `theta`.
  bool propose(double theta);
  const double* thetas() const { return thetas_.data(); }

 private:
  struct Point {
    double theta;
    double objective;
  };

  /// The best result, and its neighbours on either side, which are null if it has none.
  struct Valley {
    const Point* left;
    const Point* best;
    const Point* right;
  };

  Valley valley() const;
  void spread(double first, double spacing);

  std::array<Point, 256> points_{};
  std::array<double, kCandidates> thetas_{};
  int count_ = 0;
  int rounds_ = 0;
  double spacing_ = 0;
};

}  // namespace d3roc::detail
