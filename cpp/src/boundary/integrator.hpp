// What the kernels need of an ImplicitModel.
#pragma once

#include <memory>

#include "d3roc/model.hpp"

namespace d3roc::detail {

/// Steps as an ImplicitModel does, but allocates nothing. One thread at a time may use it.
class Integrator : public Model {
 public:
  using Model::Model;
  /// Those of the model's tapes. They are borrowed.
  virtual void use_parameters(const double* parameters) = 0;
};

/// Null for a model of any other kind. The model must outlive it.
std::unique_ptr<Integrator> make_integrator(const Model& model);

/// Those of a TapeModel, or of an ImplicitModel's rates; else null.
const TapeModel::Tapes* tapes_of(const Model& model);

}  // namespace d3roc::detail
