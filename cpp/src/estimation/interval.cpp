#include "estimation/interval.hpp"

#include "support/rows.hpp"

namespace d3roc::detail {
namespace {

// After a longer pause the filter knows no less, and a step must still end.
constexpr double kLongestPause = 1000;
// A clock's rounding is not worth a piece of its own.
constexpr double kRounding = 1e-9;

}  // namespace

Interval::Interval(const Loop& loop, const Layout& layout)
    : layout_(layout),
      needs_latest_(loop.keeps_last_command),
      commands_(layout.n + layout.m - layout.first_command),
      acting_(layout.m) {}

void Interval::begin(double elapsed, const std::vector<double>& sent, const double* latest) {
  length_ = std::min(elapsed, kLongestPause);
  if (length_ != 1 && std::abs(length_ - std::round(length_)) < kRounding * length_)
    length_ = std::round(length_);
  std::copy_n(latest, layout_.m, std::copy(sent.begin(), sent.end(), commands_.begin()));
}

const double* Interval::acting(int piece) {
  for (int j = 0; j < layout_.m; ++j) {
    const int slot = std::min(layout_.acting[j] + piece * layout_.m, layout_.n + j);
    acting_[j] = commands_[slot - layout_.first_command];
  }
  return acting_.data();
}

void Interval::write_sent(std::vector<double>& sent) const {
  if (sent.empty()) return;
  const std::size_t rows = sent.size() / layout_.m;
  shift_rows(commands_.data(), rows + 1, layout_.m, length_, rows, sent.data());
  if (needs_latest_)
    std::copy(commands_.end() - layout_.m, commands_.end(), sent.end() - layout_.m);
}

}  // namespace d3roc::detail
