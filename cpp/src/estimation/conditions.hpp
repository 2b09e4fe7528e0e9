// What a plan assumes before anything is known, and what of it carries over between problems.
#pragma once

#include <vector>

#include "boundary/layout.hpp"
#include "d3roc/plan.hpp"

namespace d3roc::detail {

/// No disturbance, the fitted noise, the parameters' defaults, and the nominal command sent before.
Conditions nominal_conditions(const Loop& loop);

/// Fills `commands` (any number of rows, m) with what is taken to have been sent before a first
/// step: `applied` (m), or if that is null the nominal command.
void assume_commands(const Loop& loop, const double* applied, std::vector<double>& commands);

/// Puts each actuator that lags where `command` (m) leaves it in the end.
void settle_actuators(const Layout& layout, const double* command, Belief& belief);

/// Copies the parts that have the same size in both.
void take_over(const Belief& known, Belief& target);

/// Copies the parts that have the same size in both, and as many of the latest commands as fit.
void take_over(const Conditions& known, Conditions& target);

}  // namespace d3roc::detail
