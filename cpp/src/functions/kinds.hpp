// What the built-in kinds of Function share. Each NAME.cpp in this folder defines make_NAME, and
// the build registers that under the tag "NAME".
#pragma once

#include <algorithm>
#include <cmath>
#include <string>
#include <vector>

#include "d3roc/function.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {

#define D3ROC_KIND(name) std::shared_ptr<Function> make_##name(FieldReader&, const ModelShape&);
#include "function_kinds.inc"
#undef D3ROC_KIND

inline std::vector<int> checked_states(std::vector<int> states, const ModelShape& shape) {
  for (const int state : states)
    require(state >= 0 && state < shape.states,
            "a cost or a constraint names a state that the model lacks");
  return states;
}

/// Data of a function, such as a centre: fixed, or with a row for each stage, or given by each
/// step.
class StageData {
 public:
  /// With a name, it is appended to the function's `parameters`: as one number, or else as a
  /// vector.
  StageData(std::vector<double> rows, std::size_t width, const std::string& name,
            Parameters& parameters, bool is_vector = false)
      : rows_(std::move(rows)), width_(width) {
    require(width > 0 && !rows_.empty() && rows_.size() % width == 0,
            "a function's data must be whole rows, and at least one");
    last_ = static_cast<int>(rows_.size() / width) - 1;
    if (name.empty()) return;
    require(last_ == 0, "'" + name + "' is a parameter, so it takes one default value");
    require_finite(rows_.data(), width, name.c_str());
    first_parameter_ = parameters.size();
    for (std::size_t i = 0; i < width; ++i)
      parameters.names.push_back(is_vector ? name + "[" + std::to_string(i) + "]" : name);
    parameters.values.insert(parameters.values.end(), rows_.begin(), rows_.end());
  }

  int stages() const { return last_ + 1; }
  bool is_fixed() const { return last_ == 0 && first_parameter_ < 0; }
  const std::vector<double>& rows() const { return rows_; }

  /// Past its last row it keeps that.
  const double* at(int stage, const double* parameters) const {
    return first_parameter_ < 0 ? &rows_[std::min(stage, last_) * width_]
                                : parameters + first_parameter_;
  }
  const double* at(const Batch& batch, int point) const {
    return is_fixed() ? rows_.data() : at(batch.stage(point), batch.parameters(point));
  }

  /// Calls visit(point, data) in a loop that has no branch of its own, so that it can be
  /// vectorised.
  template <class Visit>
  void for_each_point(const Batch& batch, Visit visit) const {
    const int size = batch.size();
    if (is_fixed()) {
      for (int i = 0; i < size; ++i) visit(i, rows_.data());
    } else if (first_parameter_ >= 0) {
      for (int i = 0; i < size; ++i) visit(i, batch.parameters(i) + first_parameter_);
    } else {
      for (int i = 0; i < size; ++i) visit(i, at(batch.stage(i), nullptr));
    }
  }

  void check_horizon(int horizon, const char* name) const {
    require_size(rows_, last_ > 0 ? width_ * (horizon + 1) : width_, name);
  }

 private:
  std::vector<double> rows_;
  std::size_t width_;
  int last_ = 0;
  int first_parameter_ = -1;
};

/// Whether a robot met an obstacle in a plane squarely, or has not moved at all.
inline bool came_straight_at(const double* start, const double* point, const double* gradient) {
  const double dx = point[0] - start[0];
  const double dy = point[1] - start[1];
  return dx * gradient[0] + dy * gradient[1] >= 0.7 * std::sqrt(dx * dx + dy * dy);
}

/// Such as "walker.center"; empty if the function has no name.
inline std::string parameter_name(const std::string& name, const char* part) {
  return name.empty() ? name : name + "." + part;
}

}  // namespace d3roc::detail
