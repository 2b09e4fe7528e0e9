// Lets the caller of a long computation end it, as Ctrl-C must.
#pragma once

namespace d3roc::detail {

/// While one exists, `poll_interrupt` on its thread calls its `poll`, which ends the work by
/// throwing.
class Interrupter {
 public:
  Interrupter();
  Interrupter(const Interrupter&) = delete;
  Interrupter& operator=(const Interrupter&) = delete;
  virtual ~Interrupter();

  virtual void poll() = 0;

 private:
  Interrupter* outer_;
};

/// Cheap enough for every iteration of a solve.
void poll_interrupt();

}  // namespace d3roc::detail
