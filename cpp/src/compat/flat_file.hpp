// Controller files of versions 1 to 4, which are one fixed list of fields.
#pragma once

#include <optional>

#include "d3roc/controller_file.hpp"
#include "support/archive.hpp"

namespace d3roc::detail {

/// The oldest version that holds all of it, if that is one which earlier releases read.
std::optional<int> released_version_for(const ControllerFile& file);

void write_flat_file(Archive& archive, const ControllerFile& file);
ControllerFile read_flat_file(Archive& archive);

}  // namespace d3roc::detail
