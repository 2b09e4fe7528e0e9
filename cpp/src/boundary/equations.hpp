// The equations of a built-in or a taped model as plain data, which the kernels inline and files
// hold. It is the one place that tells the kinds of model apart.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "d3roc/model.hpp"

namespace d3roc::detail {

struct Equations {
  /// Files keep these numbers.
  enum Kind : std::uint8_t { kCar, kUnicycle, kLinear, kTaped, kImplicit, kOwnCode };

  static const Equations& of(const Model& model);
  /// For the constructors of the models.
  void give_to(Model& model) &&;

  /// Whether its Jacobians are the same everywhere and at every step.
  bool is_fixed_linear() const { return kind == kLinear && open.empty(); }
  /// Those of a taped model, or of an implicit one's taped rates; else null.
  const TapeModel::Tapes* any_tapes() const;

  /// The model that they describe. `continuous` is what a taped or an implicit step integrates.
  std::shared_ptr<Model> make(const ModelShape& shape, const ContinuousDynamics* continuous) const;

  Kind kind = kOwnCode;
  double dt = 0;
  double length = 0;
  std::vector<double> a = {};
  std::vector<double> b = {};
  /// The step parameters of a built-in model, as positions among `all_parameters`.
  std::vector<int> open = {};
  std::optional<TapeModel::Tapes> tapes = {};
  const Model* rates = nullptr;  ///< of an implicit model, which owns them
  /// Of a linear model: the equilibrium (x, u) that A and B act about. Empty for zero.
  std::vector<double> center = {};
};

/// Whether its noise map may depend on this position in (x, u).
bool noise_map_reads(const Model& model, int input);

/// A copy with other values of `all_parameters`. It is not for a model of the user's own code.
std::shared_ptr<Model> with_values(const Model& model, const std::vector<double>& values);

}  // namespace d3roc::detail
