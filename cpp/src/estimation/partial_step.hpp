// The model and its actuators over a share of a step.
#pragma once

#include <memory>

#include "kernels/model/dynamics.hpp"

namespace d3roc::detail {

class PartialStep {
 public:
  explicit PartialStep(const Loop& loop)
      : lags_(loop.system.actuators().lags),
        layout_(loop),
        integrator_(make_partial_integrator(loop.system.model())),
        dynamics_(*integrator_, layout_) {}

  /// Dynamics whose step lasts this share. They borrow the parameters. Only the states and the
  /// hidden states of what they write count.
  baseline::Dynamics<double>& lasting(double share, const double* parameters) {
    integrator_->use_share(share);
    dynamics_.set_share(share);
    dynamics_.set_parameters(parameters);
    for (std::size_t j = 0; j < layout_.drives.size(); ++j)
      layout_.drives[j] = layout_.drives[j].lasting(share, lags_[j]);
    return dynamics_;
  }

 private:
  const std::vector<double>& lags_;
  Layout layout_;
  std::unique_ptr<Integrator> integrator_;
  baseline::Dynamics<double> dynamics_;
};

}  // namespace d3roc::detail
