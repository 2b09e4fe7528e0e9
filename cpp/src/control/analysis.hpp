// A plan's closed loop as a linear system, for what is asked of it afterwards.
#pragma once

#include "control/optimizer.hpp"

namespace d3roc::detail {

LocalModel local_model(Optimizer& optimizer, const Request& request, double theta);

/// The references are those that the plan was made with; only the cost's terms need them.
LocalModel local_model(const Problem& problem, const Plan& plan, const double* reference,
                       const double* u_reference);

/// The terms of `trajectory_cost`: one for each step, and the terminal cost.
std::vector<double> stage_costs(const Problem& problem, const double* x, const double* u,
                                const double* reference, int steps, const double* u_reference,
                                const double* parameters);

/// Each constraint's greatest h at each of the states x, as (steps + 1, constraints), under the
/// controls that act on all but the last. A terminal constraint is a means of planning, and gives
/// minus infinity. The parameters have a row for each state.
std::vector<double> constraint_values(const Problem& problem, const double* x, const double* acting,
                                      int steps, const double* parameters);

}  // namespace d3roc::detail
