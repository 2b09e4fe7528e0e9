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

}  // namespace d3roc::detail
