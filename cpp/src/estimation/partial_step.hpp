// The model and its actuators over a share of a step.
#pragma once

#include <memory>

#include "kernels/model/dynamics.hpp"

namespace d3roc::detail {

class PartialStep {
 public:
  explicit PartialStep(const Problem& problem)
      : lags_(problem.actuators().lags),
        layout_(problem),
        integrator_(make_partial_integrator(problem.model())),
        dynamics_(*integrator_, layout_) {}

  /// Dynamics whose step lasts this share. They borrow the parameters. Only the states and the
  /// hidden states of what they write count.
  baseline::Dynamics<double>& lasting(double share, const double* parameters) {
    integrator_->use_share(share);
    integrator_->use_parameters(parameters);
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
