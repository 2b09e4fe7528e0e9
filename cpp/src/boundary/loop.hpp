// A system in its control loop: all that estimation needs to know of the task, which is no cost.
#pragma once

#include "d3roc/system.hpp"

namespace d3roc::detail {

/// A view. What it refers to must outlive it.
struct Loop {
  /// For a filter by itself.
  static Loop without_task(const System& system);

  /// How many of the latest commands are part of the state.
  int commands() const;
  /// Of a control's limits; infinite without them.
  double command_range(int control) const;
  /// What is taken to have been sent before the first step, within the limits.
  double nominal_command(int control) const;

  const System& system;
  /// The model's, and then those of the task.
  const Parameters& parameters;
  /// In steps. It is also how long the filter waits for a sensor before it gives that up.
  int horizon;
  bool keeps_last_command = false;  ///< for a rate limit or a cost on changes
  // (m) each, or null.
  const double* u_min = nullptr;
  const double* u_max = nullptr;
  const double* u_ref = nullptr;
};

}  // namespace d3roc::detail
