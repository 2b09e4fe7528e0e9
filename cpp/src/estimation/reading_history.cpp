#include "estimation/reading_history.hpp"

#include <algorithm>

#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

double between(double from, double to, double share, bool is_angle) {
  return from + share * (is_angle ? wrapped(to - from) : to - from);
}

}  // namespace

ReadingHistory::ReadingHistory(const System& system, int first)
    : depths_(system.longest_latency()) {
  depths_.resize(std::max<std::size_t>(depths_.size(), system.states()));
  places_.resize(depths_.size());
  is_angle_.resize(depths_.size());
  for (const int i : system.sensors().angles) is_angle_[i] = true;
  for (int i = 0; i < system.sensors().size(); ++i) {
    if (depths_[i] == 0) continue;
    late_.push_back(i);
    places_[i] = first;
    first += depths_[i] + 1;
  }
}

void ReadingHistory::shift(double share, double* values, bool is_mean) const {
  for (const int i : late_) {
    double* const own = values + places_[i];
    if (share == 1) {
      std::copy_backward(own, own + depths_[i], own + depths_[i] + 1);
      continue;
    }
    for (int age = depths_[i]; age > 0; --age)
      own[age] = between(own[age], own[age - 1], share, is_mean && is_angle_[i]);
  }
}

double ReadingHistory::read(int sensor, double age, const double* mean, double* slope) const {
  const int whole = std::min(static_cast<int>(age), depths_[sensor] - 1);
  const int newer = places_[sensor] + whole;
  const double share = age - whole;
  slope[newer] += 1 - share;
  slope[newer + 1] += share;
  return between(mean[newer], mean[newer + 1], share, is_angle_[sensor]);
}

void ReadingHistory::fill(int sensor, double* values) const {
  std::fill_n(values + places_[sensor] + 1, depths_[sensor], values[places_[sensor]]);
}

void ReadingHistory::move_to(int sensor, double value, double* values) const {
  double* const own = values + places_[sensor];
  const double change = value - own[0];
  for (int age = 0; age <= depths_[sensor]; ++age) own[age] += change;
}

}  // namespace d3roc::detail
