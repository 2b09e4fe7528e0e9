#include "boundary/history.hpp"

#include <algorithm>
#include <utility>

#include "support/checks.hpp"

namespace d3roc::detail {

void History::reserve(std::size_t capacity) {
  require_memory(static_cast<double>(capacity) * sizeof(Iteration), "the history's capacity");
  rows_.reserve(capacity);
  capacity_ = capacity;
  clear();
}

void History::clear() {
  rows_.clear();
  solves_ = 0;
}

int History::open_solves(int count) { return std::exchange(solves_, solves_ + count); }

// Solves in SIMD lanes report in turn, and each is kept together.
void History::add(const Iteration& row) {
  if (rows_.size() == capacity_) return;
  const auto is_earlier = [](const Iteration& a, const Iteration& b) { return a.solve < b.solve; };
  rows_.insert(std::upper_bound(rows_.begin(), rows_.end(), row, is_earlier), row);
}

}  // namespace d3roc::detail
