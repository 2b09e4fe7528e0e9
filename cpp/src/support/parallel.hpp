// A parallel loop whose pieces do not depend on the number of threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <future>
#include <thread>
#include <vector>

#include "support/checks.hpp"
#include "support/interrupt.hpp"
#include "support/range.hpp"

namespace d3roc::detail {

/// Ends a helper thread's work once another thread has failed.
class Sympathy final : public Interrupter {
 public:
  struct Stop : std::exception {};

  explicit Sympathy(const std::atomic<bool>& has_failed) : has_failed_(has_failed) {}
  void poll() override {
    if (has_failed_) throw Stop();
  }

 private:
  const std::atomic<bool>& has_failed_;
};

/// Calls body(Range) on pieces of `grain` items, on up to `threads` threads (0: all cores).
template <class Body>
void parallel_for(std::size_t count, std::size_t grain, int threads, const Body& body) {
  require(threads >= 0, "threads must not be negative");
  const std::size_t pieces = (count + grain - 1) / grain;
  const std::size_t wanted = threads > 0 ? threads : std::thread::hardware_concurrency();
  std::atomic<std::size_t> next{0};
  std::atomic<bool> has_failed{false};
  const auto work = [&] {
    for (std::size_t piece = next++; piece < pieces && !has_failed; piece = next++) {
      poll_interrupt();
      body(Range{piece * grain, std::min(count, (piece + 1) * grain)});
    }
  };
  const auto help = [&] {
    const Sympathy sympathy(has_failed);
    try {
      work();
    } catch (const Sympathy::Stop&) {
      return;
    } catch (...) {
      has_failed = true;
      throw;
    }
  };
  std::vector<std::future<void>> helpers;
  try {
    for (std::size_t i = 1; i < std::min(wanted, pieces); ++i) {
      helpers.push_back(std::async(std::launch::async, help));
    }
    work();
    for (std::future<void>& helper : helpers) {
      constexpr std::chrono::milliseconds kPatience{20};
      while (helper.wait_for(kPatience) == std::future_status::timeout) poll_interrupt();
      helper.get();
    }
  } catch (...) {
    has_failed = true;
    throw;
  }
}

}  // namespace d3roc::detail
