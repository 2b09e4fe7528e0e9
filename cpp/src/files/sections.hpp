// A controller as tagged sections of named fields. docs/file-formats.md lists them.
#pragma once

#include <string>
#include <vector>

#include "d3roc/controller_file.hpp"
#include "d3roc/fields.hpp"

namespace d3roc::detail {

struct Section {
  std::string tag;
  Fields fields;
};

std::vector<Section> sections_of(const ControllerFile& file);

/// These two throw std::invalid_argument, naming a section, a field or a function that is unknown.
void require_known(const std::string& tag);
ControllerFile controller_of(const std::vector<Section>& sections);

}  // namespace d3roc::detail
