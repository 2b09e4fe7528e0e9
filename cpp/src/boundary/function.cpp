#include "d3roc/function.hpp"

#include <stdexcept>
#include <utility>

#include "support/checks.hpp"

namespace d3roc {

FunctionWorkspace::FunctionWorkspace() = default;
FunctionWorkspace::~FunctionWorkspace() = default;

Function::Function(int rows, std::vector<int> inputs, Parameters parameters)
    : rows_(rows), inputs_(std::move(inputs)), parameters_(std::move(parameters)) {
  detail::require(rows >= 0 && rows <= 1000, "a function must have at most 1000 rows");
  detail::require_size(parameters_.values, parameters_.names.size(), "parameters");
}

Function::~Function() = default;

bool Function::linearize(const Batch& /*batch*/) const { return false; }
std::unique_ptr<FunctionWorkspace> Function::make_workspace() const { return nullptr; }
bool Function::has_curvature() const { return false; }

void Function::write_curvature(const Batch& /*batch*/, const double* /*multipliers*/,
                               double* /*hessian*/) const {
  throw std::logic_error("a function that has curvature must override write_curvature");
}

void Function::check_horizon(int /*horizon*/) const {}
bool Function::applies_only_at_end() const { return false; }
bool Function::is_convex() const { return false; }

bool Function::is_head_on(int /*stage*/, const double* /*parameters*/, const double* /*start*/,
                          const double* /*point*/, const double* /*gradient*/) const {
  return false;
}

std::optional<double> Function::passing_line(int /*stage*/, const double* /*parameters*/,
                                             const double* /*across*/, double /*side*/) const {
  return std::nullopt;
}

}  // namespace d3roc
