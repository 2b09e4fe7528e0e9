#include "model/outline.hpp"

#include <cmath>
#include <cstdio>
#include <stdexcept>
#include <string>
#include <utility>

#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

constexpr double kHalfTurn = 3.141592653589793;
// In radians. A corner on a straight side may bend this far inwards, by rounding.
constexpr double kStraight = 1e-6;

class Outline {
 public:
  Outline(double* corners, int count, std::string label)
      : corners_(corners), count_(count), label_(std::move(label)) {}

  void orient() {
    const double sense = area() < 0 ? -1 : 1;
    double turned = 0;
    for (int i = 0; i < count_; ++i) {
      if (at(i)[0] == at(i + 1)[0] && at(i)[1] == at(i + 1)[1])
        refuse((i + 1) % count_, "repeats the one before it");
    }
    for (int i = 0; i < count_; ++i) {
      const double turn = sense * turn_at(i);
      if (std::abs(turn) > kHalfTurn - 1e-12) refuse(i, "turns straight back, so it has no area");
      if (turn < -kStraight) refuse(i, "points inwards. Split it into convex pieces");
      turned += turn;
      if (turned > 2 * kHalfTurn + 1e-3)
        refuse(i, "begins a second round. Give the corners in their order");
    }
    for (int i = 0; i < count_ / 2 && sense < 0; ++i) {
      std::swap(at(i)[0], at(count_ - 1 - i)[0]);
      std::swap(at(i)[1], at(count_ - 1 - i)[1]);
    }
  }

 private:
  double* at(int i) const { return corners_ + 2 * ((i + count_) % count_); }

  double area() const {
    double twice = 0;
    for (int i = 1; i + 1 < count_; ++i) {
      twice += (at(i)[0] - at(0)[0]) * (at(i + 1)[1] - at(0)[1]) -
               (at(i)[1] - at(0)[1]) * (at(i + 1)[0] - at(0)[0]);
    }
    return twice / 2;
  }

  double turn_at(int i) const {
    const double in[] = {at(i)[0] - at(i - 1)[0], at(i)[1] - at(i - 1)[1]};
    const double out[] = {at(i + 1)[0] - at(i)[0], at(i + 1)[1] - at(i)[1]};
    return std::atan2(in[0] * out[1] - in[1] * out[0], in[0] * out[0] + in[1] * out[1]);
  }

  [[noreturn]] void refuse(int i, const char* fault) const {
    char corner[80];
    std::snprintf(corner, sizeof corner, "corner %d, (%g, %g), ", i, at(i)[0], at(i)[1]);
    throw std::invalid_argument("the polygon is not convex" + label_ + ": " + corner + fault);
  }

  double* corners_;
  int count_;
  std::string label_;
};

}  // namespace

void orient_outlines(std::vector<double>& corners, int count) {
  require_finite(corners.data(), corners.size(), "polygon");
  const std::size_t size = std::size_t{2} * count;
  for (std::size_t at = 0; at + size <= corners.size() && count > 1; at += size) {
    Outline(&corners[at], count,
            corners.size() > size ? " at stage " + std::to_string(at / size) : "")
        .orient();
  }
}

}  // namespace d3roc::detail
