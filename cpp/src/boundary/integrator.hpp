// Models that step in a workspace of their own: implicit ones, and any over a part of a step.
#pragma once

#include <memory>

#include "d3roc/model.hpp"

namespace d3roc::detail {

/// Steps as another model does, but allocates nothing. One thread at a time may use it.
class Integrator : public ParametricModel {
 public:
  explicit Integrator(const Model& model)
      : ParametricModel(model.shape(), model.step_parameters()) {}
  /// From now on, a step lasts this share of the model's own.
  void use_share(double share) { share_ = share; }

 protected:
  double share() const { return share_; }

 private:
  double share_ = 1;
};

/// For an ImplicitModel; null for a model of any other kind. The model must outlive it.
std::unique_ptr<Integrator> make_integrator(const Model& model);

/// For any model, which must outlive it. Continuous dynamics are integrated by the model's own
/// rule. Without them, the state moves along the parabola through the next two steps.
std::unique_ptr<Integrator> make_partial_integrator(const Model& model);

/// Throws std::invalid_argument unless its continuous dynamics, if it has any, fit it.
void require_fitting_rates(const Model& model);

}  // namespace d3roc::detail
