#include "support/interrupt.hpp"

namespace d3roc::detail {
namespace {

thread_local Interrupter* current = nullptr;

}  // namespace

Interrupter::Interrupter() : outer_(current) { current = this; }
Interrupter::~Interrupter() { current = outer_; }

void poll_interrupt() {
  if (current) current->poll();
}

}  // namespace d3roc::detail
