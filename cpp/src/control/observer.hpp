// What a controller learns between two steps: the commands sent, the disturbance, and the noise's
// size.
#pragma once

#include <vector>

#include "d3roc/plan.hpp"
#include "kernels/model/dynamics.hpp"
#include "kernels/noise/noise_channels.hpp"

namespace d3roc::detail {

class Observer {
 public:
  Observer(const Problem& problem, const Layout& layout, bool adapts);

  /// `now` comes as a copy of the last plan's conditions. `applied` is the command that was sent
  /// then.
  void update(const Plan& last, const double* applied, const double* x, Conditions& now);

 private:
  void find_noise(const double* x, Conditions& now);
  void undo_noise_map();

  const Problem& problem_;
  const Layout& layout_;
  bool adapts_;
  baseline::Dynamics<double> dynamics_;
  baseline::NoiseChannels<double> channels_;
  std::vector<double> z_;
  std::vector<double> predicted_;
  std::vector<double> noise_;  ///< first in the space of the states, then in its own
  std::vector<double> map_;
  std::vector<double> basis_;
  std::vector<double> mean_;
  std::vector<double> variance_;
  std::vector<double> slopes_;
};

}  // namespace d3roc::detail
