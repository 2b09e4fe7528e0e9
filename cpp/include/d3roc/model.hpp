// Discrete-time dynamics x' = f(x, u) + g(x, u) w. Every matrix in d3roc's headers is row-major.
#pragma once

#include <array>
#include <memory>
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

/// Derive from this for a model of your own. Only `step` is required. The methods must be pure
/// functions: controllers on several threads may share a model.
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

 private:
  ModelShape shape_;
};

/// Kinematic bicycle with Euler steps: state (x, y, yaw, v), control (a, steer).
class Car final : public Model {
 public:
  /// With `body_frame_noise`, position noise is taken along and across the heading.
  Car(double length, double dt, bool body_frame_noise = false);
  double length() const { return length_; }
  double dt() const { return dt_; }
  void step(const double* x, const double* u, double* next) const override;
  void noise_map(const double* x, const double* u, double* g) const override;

 private:
  double length_;
  double dt_;
};

/// Unicycle with Euler steps: state (x, y, yaw), control (v, yaw rate).
class Unicycle final : public Model {
 public:
  explicit Unicycle(double dt);
  double dt() const { return dt_; }
  void step(const double* x, const double* u, double* next) const override;

 private:
  double dt_;
};

/// x' = A x + B u.
class Linear final : public Model {
 public:
  Linear(int states, int controls, std::vector<double> a, std::vector<double> b);
  const std::vector<double>& a() const { return a_; }
  const std::vector<double>& b() const { return b_; }
  void step(const double* x, const double* u, double* next) const override;

 private:
  std::vector<double> a_;
  std::vector<double> b_;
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
  const Tapes& tapes() const { return tapes_; }
  void step(const double* x, const double* u, double* next) const override;
  void noise_map(const double* x, const double* u, double* g) const override;

 private:
  Tapes tapes_;
};

/// Steps stiff dynamics by the three-stage Radau IIA rule, which is L-stable and of order five. Its
/// Jacobians are exact if those of `rates` are. Where Newton's iteration fails, it gives NaN.
class ImplicitModel final : public Model {
 public:
  /// The `step` of `rates` gives dx/dt, and its `jacobians` are of that.
  ImplicitModel(std::shared_ptr<const Model> rates, double dt, int substeps = 1);
  const std::shared_ptr<const Model>& rates() const { return rates_; }
  double dt() const { return dt_; }
  int substeps() const { return substeps_; }
  /// These two allocate. A controller does not call them, and has a workspace of its own.
  void step(const double* x, const double* u, double* next) const override;
  bool jacobians(const double* x, const double* u, double* a, double* b) const override;
  void noise_map(const double* x, const double* u, double* g) const override;
  bool is_costly() const override { return true; }

 private:
  std::shared_ptr<const Model> rates_;
  double dt_;
  int substeps_;
};

}  // namespace d3roc
