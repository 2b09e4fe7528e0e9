// A whole controller in one file: model, cost, constraints, noise and settings.
#pragma once

#include <memory>
#include <string>

#include "d3roc/controller.hpp"

namespace d3roc {

struct ControllerFile {
  std::shared_ptr<const Problem> problem;
  ControllerSettings settings;
  /// What only Python needs, such as the names of the states. It is JSON, or empty.
  std::string description = {};
};

/// Throws std::invalid_argument for a model that is the user's own code, and for a function that
/// `make_function` did not make.
std::string encode_controller(const ControllerFile& file);

/// The bytes are data: nothing in them is run as machine code. Throws std::invalid_argument if they
/// are damaged or make no valid problem.
ControllerFile decode_controller(const std::string& bytes);

/// Reads what Python's `controller.save` wrote. It steps as `search="bracket"` does.
Controller load_controller(const std::string& path);

}  // namespace d3roc
