// Discrete-time dynamics x' = f(x, u) + g(x, u) w. Every matrix in d3roc's headers is row-major.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "d3roc/tape.hpp"

namespace d3roc {

struct ModelShape {
  int states = 0;
  int controls = 0;
  /// Columns of the noise map g, at most `states`. Zero means that g is the identity.
  int noise_map_columns = 0;
  /// States that are angles: their errors are wrapped to [-pi, pi].
  std::vector<int> angles = {};
  /// States that form unit quaternions, the scalar part first: q and -q are one attitude.
  std::vector<std::array<int, 4>> quaternions = {};
};

class Model;

namespace detail {
struct Equations;
}

enum class IntegrationRule : std::uint8_t { kEuler, kRungeKutta4, kRadau };

/// The differential equation that a model's step integrates. With it, a filter can predict over any
/// time, and not only over whole steps.
class ContinuousDynamics {
 public:
  /// The `step` of `rates` gives dx/dt, and its `jacobians` are of that.
  ContinuousDynamics(std::shared_ptr<const Model> rates, double dt, IntegrationRule rule,
                     int substeps = 1);
  const std::shared_ptr<const Model>& rates() const { return rates_; }
  double dt() const { return dt_; }
  IntegrationRule rule() const { return rule_; }
  int substeps() const { return substeps_; }

 private:
  std::shared_ptr<const Model> rates_;
  double dt_;
  IntegrationRule rule_;
  int substeps_;
};

/// Derive from this for a model of your own, or from ParametricModel if it has parameters. Only
/// `step` is required. The methods must be pure functions: controllers on several threads may share
/// a model.
class Model {
 public:
  explicit Model(ModelShape shape);
  Model(const Model&) = delete;
  Model& operator=(const Model&) = delete;
  virtual ~Model() = default;

  const ModelShape& shape() const { return shape_; }
  int noise_size() const {
    return shape_.noise_map_columns > 0 ? shape_.noise_map_columns : shape_.states;
  }

  virtual void step(const double* x, const double* u, double* next) const = 0;
  /// Writes df/dx (n, n) and df/du (n, m). Returns false to ask for central differences.
  virtual bool jacobians(const double* x, const double* u, double* a, double* b) const;
  /// Writes g (n, c). Called only if the shape declares a noise map.
  virtual void noise_map(const double* x, const double* u, double* g) const;
  /// Writes dg/dz (n + m, n, c) for z = (x, u). Returns false to ask for central differences.
  virtual bool noise_map_jacobian(const double* x, const double* u, double* dg) const;
  /// True if a call costs so much that no call should be spent on an idle SIMD lane.
  virtual bool is_costly() const { return false; }
  /// Null for a model that is known only in whole steps.
  virtual const ContinuousDynamics* continuous_dynamics() const { return nullptr; }

  /// The numbers that each step may give anew, and that a filter may estimate.
  const Parameters& step_parameters() const { return parameters_; }
  /// The four functions above at the values `p` of those. These are what the solver calls.
  virtual void step_with(const double* x, const double* u, const double* p, double* next) const;
  virtual bool jacobians_with(const double* x, const double* u, const double* p, double* a,
                              double* b) const;
  virtual void noise_map_with(const double* x, const double* u, const double* p, double* g) const;
  virtual bool noise_map_jacobian_with(const double* x, const double* u, const double* p,
                                       double* dg) const;

 private:
  friend class ParametricModel;
  friend struct detail::Equations;

  ModelShape shape_;
  Parameters parameters_;
  std::shared_ptr<const detail::Equations> equations_;  ///< null for a model of the user's own
};

/// A model with named parameters, such as a mass or a measured input. Only `step_with` is required.
class ParametricModel : public Model {
 public:
  ParametricModel(ModelShape shape, Parameters parameters);

  /// These use the parameters' default values.
  void step(const double* x, const double* u, double* next) const final;
  bool jacobians(const double* x, const double* u, double* a, double* b) const final;
  void noise_map(const double* x, const double* u, double* g) const final;
  bool noise_map_jacobian(const double* x, const double* u, double* dg) const final;

  void step_with(const double* x, const double* u, const double* p,
                 double* next) const override = 0;
  bool jacobians_with(const double* x, const double* u, const double* p, double* a,
                      double* b) const override;
  void noise_map_with(const double* x, const double* u, const double* p, double* g) const override;
  bool noise_map_jacobian_with(const double* x, const double* u, const double* p,
                               double* dg) const override;
};

/// Every named number in a model: its step parameters, a Car's "length", or a Linear's "A[0,1]".
Parameters all_parameters(const Model& model);

/// The model, or a copy of it, in which these are step parameters too. A built-in model starts with
/// none, since it is faster without. Throws std::invalid_argument for a name that it lacks.
std::shared_ptr<const Model> with_step_parameters(const std::shared_ptr<const Model>& model,
                                                  const std::vector<std::string>& names);

/// Kinematic bicycle with Euler steps: state (x, y, yaw, v), control (a, steer).
class Car final : public Model {
 public:
  /// With `body_frame_noise`, position noise is taken along and across the heading.
  Car(double length, double dt, bool body_frame_noise = false);
  double length() const;
  double dt() const;
  void step(const double* x, const double* u, double* next) const override;
  void step_with(const double* x, const double* u, const double* p, double* next) const override;
  void noise_map(const double* x, const double* u, double* g) const override;
};

/// Unicycle with Euler steps: state (x, y, yaw), control (v, yaw rate).
class Unicycle final : public Model {
 public:
  explicit Unicycle(double dt);
  double dt() const;
  void step(const double* x, const double* u, double* next) const override;
};

/// x' = A x + B u.
class Linear final : public Model {
 public:
  Linear(int states, int controls, std::vector<double> a, std::vector<double> b);
  const std::vector<double>& a() const;
  const std::vector<double>& b() const;
  void step(const double* x, const double* u, double* next) const override;
  void step_with(const double* x, const double* u, const double* p, double* next) const override;
  bool jacobians_with(const double* x, const double* u, const double* p, double* a,
                      double* b) const override;
};

/// A model whose functions of (x, u) are tapes. The last two are empty without a noise map.
class TapeModel final : public Model {
 public:
  struct Tapes {
    Tape step;
    Tape jacobians;
    Tape noise_map;
    Tape noise_map_jacobian;
    Parameters parameters = {};  ///< if there are any, the tapes take (x, u, parameters)
  };

  TapeModel(ModelShape shape, Tapes tapes);
  const Tapes& tapes() const;
  void step(const double* x, const double* u, double* next) const override;
  void step_with(const double* x, const double* u, const double* p, double* next) const override;
  void noise_map(const double* x, const double* u, double* g) const override;
  void noise_map_with(const double* x, const double* u, const double* p, double* g) const override;
  /// A copy that knows what its step integrates. Taped rates take this model's parameters.
  std::shared_ptr<TapeModel> with_continuous_dynamics(ContinuousDynamics dynamics) const;
  const ContinuousDynamics* continuous_dynamics() const override {
    return continuous_ ? &*continuous_ : nullptr;
  }

 private:
  std::optional<ContinuousDynamics> continuous_;
};

/// Steps stiff dynamics by the three-stage Radau IIA rule, which is L-stable and of order five. Its
/// Jacobians are exact if those of `rates` are. Where Newton's iteration fails, it gives NaN.
class ImplicitModel final : public Model {
 public:
  /// The `step` of `rates` gives dx/dt, and its `jacobians` are of that.
  ImplicitModel(std::shared_ptr<const Model> rates, double dt, int substeps = 1);
  const std::shared_ptr<const Model>& rates() const { return continuous_.rates(); }
  double dt() const { return continuous_.dt(); }
  int substeps() const { return continuous_.substeps(); }
  /// These allocate. A controller does not call them, and has a workspace of its own.
  void step(const double* x, const double* u, double* next) const override;
  bool jacobians(const double* x, const double* u, double* a, double* b) const override;
  void step_with(const double* x, const double* u, const double* p, double* next) const override;
  bool jacobians_with(const double* x, const double* u, const double* p, double* a,
                      double* b) const override;
  void noise_map(const double* x, const double* u, double* g) const override;
  void noise_map_with(const double* x, const double* u, const double* p, double* g) const override;
  bool is_costly() const override { return true; }
  const ContinuousDynamics* continuous_dynamics() const override { return &continuous_; }

 private:
  ContinuousDynamics continuous_;
};

}  // namespace d3roc
