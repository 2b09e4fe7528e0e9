// Collects the iterations of a step's solves, for a user who asked for them.
#pragma once

#include <cstddef>
#include <vector>

#include "d3roc/history.hpp"

namespace d3roc::detail {

class History {
 public:
  /// Rows beyond `capacity` are left out, so that recording allocates nothing.
  void reserve(std::size_t capacity);
  std::size_t capacity() const { return capacity_; }
  void clear();
  /// Returns the number of the first of `count` new solves.
  int open_solves(int count);
  void add(const Iteration& row);
  const std::vector<Iteration>& rows() const { return rows_; }

 private:
  std::vector<Iteration> rows_;
  std::size_t capacity_ = 0;
  int solves_ = 0;
};

}  // namespace d3roc::detail
