#include "control/targets.hpp"

#include <algorithm>

namespace d3roc::detail {

Targets::Targets(const Problem& problem, const Layout& layout, int horizon)
    : problem_(problem), layout_(layout), horizon_(horizon), steady_(problem, layout) {
  if (problem.has_riccati_terminal_cost())
    infinite_horizon_.emplace(problem, layout, steady_.weights());
  if (problem.has_steady_u_ref()) u_reference_.resize(std::size_t{1} * horizon * layout.m);
}

void Targets::complete(Task& task) {
  const int m = layout_.m;
  steady_.assume(task, horizon_);
  if (problem_.has_steady_u_ref() && !task.u_reference) {
    // A command is for the stage at which it acts.
    for (int t = 0; t < horizon_ + problem_.delay_steps(); ++t) {
      steady_.find(std::min(t, horizon_));
      for (int j = 0; j < m; ++j) {
        const int sent = t - problem_.delays()[j];
        if (sent >= 0 && sent < horizon_)
          u_reference_[sent * m + j] = steady_.point()[layout_.n + j];
      }
    }
    task.u_reference = u_reference_.data();
  }
  if (!infinite_horizon_) return;
  steady_.find(horizon_);
  task.terminal = &infinite_horizon_->about(steady_, task.u_reference && horizon_ > 0
                                                         ? task.u_reference + (horizon_ - 1) * m
                                                         : steady_.weights().u_ref.data());
}

const double* Targets::command_to_hold(Task task, const double* reference) {
  task.reference = reference;
  steady_.assume(task, horizon_);
  return steady_.find(0) ? &steady_.point()[layout_.n] : nullptr;
}

}  // namespace d3roc::detail
