// Models that step in a workspace of their own: implicit ones, and any over a part of a step.
#pragma once

#include <memory>

#include "d3roc/model.hpp"

namespace d3roc::detail {

/// Steps as another model does, but allocates nothing. One thread at a time may use it.
class Integrator : public Model {
 public:
  using Model::Model;
  /// Those of the model's tapes. They are borrowed.
  void use_parameters(const double* parameters) { parameters_ = parameters; }
  /// From now on, a step lasts this share of the model's own.
  void use_share(double share) { share_ = share; }

 protected:
  const double* parameters() const { return parameters_; }
  double share() const { return share_; }

 private:
  const double* parameters_ = nullptr;
  double share_ = 1;
};

/// For an ImplicitModel; null for a model of any other kind. The model must outlive it.
std::unique_ptr<Integrator> make_integrator(const Model& model);

/// For any model, which must outlive it. Continuous dynamics are integrated by the model's own
/// rule. Without them, the state moves along the parabola through the next two steps.
std::unique_ptr<Integrator> make_partial_integrator(const Model& model);

/// Those of a TapeModel, or of an ImplicitModel's rates; else null.
const TapeModel::Tapes* tapes_of(const Model& model);

}  // namespace d3roc::detail
