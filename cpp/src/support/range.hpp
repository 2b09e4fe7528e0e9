#pragma once

#include <cstddef>

namespace d3roc::detail {

/// Rows [begin, end).
struct Range {
  std::size_t begin;
  std::size_t end;
};

}  // namespace d3roc::detail
