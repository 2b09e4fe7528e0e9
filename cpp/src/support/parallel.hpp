// A parallel loop whose pieces do not depend on the number of threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <future>
#include <thread>
#include <vector>

#include "support/checks.hpp"
#include "support/kernel_table.hpp"

namespace d3roc::detail {

/// Calls body(Range) on pieces of `grain` items, on up to `threads` threads (0: all cores).
template <class Body>
void parallel_for(std::size_t count, std::size_t grain, int threads, const Body& body) {
  require(threads >= 0, "threads must not be negative");
  const std::size_t pieces = (count + grain - 1) / grain;
  const std::size_t wanted = threads > 0 ? threads : std::thread::hardware_concurrency();
  std::atomic<std::size_t> next{0};
  const auto work = [&] {
    for (std::size_t piece = next++; piece < pieces; piece = next++) {
      body(Range{piece * grain, std::min(count, (piece + 1) * grain)});
    }
  };
  std::vector<std::future<void>> helpers;
  for (std::size_t i = 1; i < std::min(wanted, pieces); ++i) {
    helpers.push_back(std::async(std::launch::async, work));
  }
  work();
  for (std::future<void>& helper : helpers) helper.get();
}

}  // namespace d3roc::detail
