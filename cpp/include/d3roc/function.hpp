// Functions h(x, u, p), from which costs and constraints are made. Derive from Function for one of
// your own, and see term.hpp for how to use it.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "d3roc/fields.hpp"
#include "d3roc/model.hpp"

namespace d3roc {

/// Memory that a function keeps between calls. Each solver has its own.
class FunctionWorkspace {
 public:
  FunctionWorkspace();
  FunctionWorkspace(const FunctionWorkspace&) = delete;
  FunctionWorkspace& operator=(const FunctionWorkspace&) = delete;
  virtual ~FunctionWorkspace();
};

namespace detail {
class FunctionBuffers;
}

/// The points at which one pass of the solver wants a function, and room for the results. Several
/// points may belong to one stage. A trial that has overflowed gives inputs that are not finite.
class Batch {
 public:
  int size() const { return size_; }
  int stage(int point) const { return stages_[point]; }
  /// Entry j of `Function::inputs`.
  double input(int point, int j) const { return inputs_[j * stride_ + point]; }
  /// The values of `Function::parameters` at the point's stage.
  const double* parameters(int point) const { return parameters_ + stage(point) * row_length_; }
  /// What `Function::make_workspace` made.
  FunctionWorkspace* workspace() const { return workspace_; }
  /// If so, a value below zero may be any number up to zero, which saves work far from an obstacle.
  bool ignores_negatives() const { return ignores_negatives_; }

  double& value(int point, int row) const { return values_[row * stride_ + point]; }
  /// The derivative of that value by input j.
  double& slope(int point, int row, int j) const {
    return slopes_[(row * width_ + j) * stride_ + point];
  }

 private:
  friend class detail::FunctionBuffers;

  int size_ = 0;
  int width_ = 0;
  bool ignores_negatives_ = false;
  std::ptrdiff_t stride_ = 0;
  std::ptrdiff_t row_length_ = 0;
  int* stages_ = nullptr;
  double* inputs_ = nullptr;
  const double* parameters_ = nullptr;
  double* values_ = nullptr;
  double* slopes_ = nullptr;
  FunctionWorkspace* workspace_ = nullptr;
};

/// Only `evaluate` is required. The methods must be pure functions, but for the workspace:
/// controllers on several threads may share a function. If they allocate nothing, nor does a step.
class Function {
 public:
  /// `inputs` are the positions in (x, u) that it reads, where u is the control that acts at the
  /// stage. A function that reads u does not apply at the end of the horizon. `parameters` are the
  /// numbers that each step may give anew, such as an obstacle's centre.
  Function(int rows, std::vector<int> inputs, Parameters parameters = {});
  Function(const Function&) = delete;
  Function& operator=(const Function&) = delete;
  virtual ~Function();

  int rows() const { return rows_; }
  const std::vector<int>& inputs() const { return inputs_; }
  const Parameters& parameters() const { return parameters_; }
  /// What `make_function` made it from. Without a tag it cannot be saved.
  const std::string& tag() const { return tag_; }
  const Fields& fields() const { return fields_; }

  /// Writes every value.
  virtual void evaluate(const Batch& batch) const = 0;
  /// Writes every value and every slope. Returns false to ask for central differences.
  virtual bool linearize(const Batch& batch) const;
  virtual std::unique_ptr<FunctionWorkspace> make_workspace() const;

  /// If so, the solver uses `write_curvature` for a hard constraint, and converges faster on it.
  virtual bool has_curvature() const;
  /// Writes the Hessian (inputs, inputs) of multipliers' h at the batch's first point.
  virtual void write_curvature(const Batch& batch, const double* multipliers,
                               double* hessian) const;

  /// Throws std::invalid_argument if its data is for another horizon.
  virtual void check_horizon(int horizon) const;
  virtual bool applies_only_at_end() const;
  /// Whether every row is convex. A problem that is convex throughout needs no second start.
  virtual bool is_convex() const;

  // Two hints with which the solver finds its way round an obstacle. They take the inputs.

  /// Whether a robot that came from `start` to `point` has met it so squarely that the row's
  /// `gradient` there favours neither side.
  virtual bool is_head_on(int stage, const double* parameters, const double* start,
                          const double* point, const double* gradient) const;
  /// For an obstacle with flat sides, in the plane of the first two inputs: how far along the unit
  /// vector `across` the robot must be, to pass it on the left (`side` 1) or on the right (-1).
  virtual std::optional<double> passing_line(int stage, const double* parameters,
                                             const double* across, double side) const;

 private:
  friend std::shared_ptr<Function> make_function(const std::string& tag, Fields fields,
                                                 const ModelShape& shape);

  int rows_;
  std::vector<int> inputs_;
  Parameters parameters_;
  std::string tag_;
  Fields fields_;
};

/// Makes a function of a built-in or a registered kind; docs/cpp.md lists their fields. Throws
/// std::invalid_argument, naming a kind or a field that is unknown, or a field that does not fit.
std::shared_ptr<Function> make_function(const std::string& tag, Fields fields,
                                        const ModelShape& shape);

using FunctionMaker = std::function<std::shared_ptr<Function>(FieldReader&, const ModelShape&)>;

/// Adds a kind of your own, so that controllers which use it can be saved and loaded. A file may
/// hold any values, so the maker must check them. Throws std::invalid_argument if the tag is taken.
void register_function(const std::string& tag, FunctionMaker maker);

}  // namespace d3roc
