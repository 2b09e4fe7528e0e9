// The filter's closed form where every state is given exactly and nothing drifts. The noise is then
// seen whole, and each of its components has a filter of one number.
#pragma once

#include <vector>

#include "d3roc/plan.hpp"
#include "estimation/innovation_size.hpp"
#include "estimation/interval.hpp"
#include "estimation/partial_step.hpp"
#include "kernels/noise/noise_channels.hpp"
#include "model/residual.hpp"

namespace d3roc::detail {

class KnownState {
 public:
  KnownState(const Loop& loop, const Layout& layout, bool adapts);

  /// `last` and `parameters` are of the last step. `belief` has the new x, and `now` the last
  /// conditions.
  void update(const Belief& last, const double* parameters, Interval& interval, Belief& belief,
              Conditions& now);
  /// Whether the last update's state was an outlier.
  bool saw_outlier() const { return saw_outlier_; }
  const InnovationSize& innovations() const { return innovations_; }
  /// As Plant has it.
  const std::vector<double>& slow_noise() const { return slow_noise_; }

 private:
  void learn_noise(const double* z, const double* x, double steps, Conditions& now);
  double* find_noise(const double* z, const double* x, Conditions& now);

  Loop loop_;
  const Layout& layout_;
  bool adapts_;
  baseline::Dynamics<double> dynamics_;
  baseline::NoiseChannels<double> channels_;
  Residual residual_;
  PartialStep partial_;
  std::vector<double> z_;
  std::vector<double> next_;
  std::vector<double> mean_;
  std::vector<double> variance_;
  std::vector<double> slopes_;
  std::vector<double> slow_noise_;
  bool saw_outlier_ = false;
  InnovationSize innovations_;
};

}  // namespace d3roc::detail
