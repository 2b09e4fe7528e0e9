#include "estimation/filter.hpp"
#include "plans.hpp"

namespace d3roc::bindings {
namespace {

Start to_start(const Problem& problem, const Array& x0, const Optional& reference = {},
               const Optional& u = {}) {
  return {checked(x0, problem.states(), "x"),
          rows_of(reference, problem.horizon() + 1, problem.states(), "reference"),
          rows_of(u, problem.horizon(), problem.controls(), "u_init")};
}

py::tuple solve_all(const std::shared_ptr<Problem>& problem, const Array& x0,
                    const Optional& reference, const Optional& u, const std::vector<double>& thetas,
                    const SolverSettings& settings, int threads, const Optional& u_reference,
                    const Optional& x_init, const Optional& commands, const Optional& parameters,
                    std::size_t history_capacity) {
  Start start = to_start(*problem, x0, reference, u);
  start.u_reference = rows_of(u_reference, problem->horizon(), problem->controls(), "u_reference");
  start.x_init = rows_of(x_init, problem->horizon() + 1, problem->states(), "x_init");
  Conditions conditions = usual_conditions(*problem);
  if (commands) conditions.commands = to_vector(*commands);
  if (parameters) conditions.parameters = to_vector(*parameters);
  start.conditions = &conditions;
  py::list results;
  py::list histories;
  if (history_capacity == 0) {
    for (const Plan& plan :
         without_gil([&] { return solve(problem, start, thetas, settings, threads); }))
      results.append(to_fields(*problem, plan, details_of(*problem, plan)));
    return py::make_tuple(results, histories);
  }
  // One at a time, so that each plan has a history of its own.
  Solver solver(problem, settings, false);
  solver.keep_history(history_capacity);
  Plan plan = solver.make_plan();
  for (const double theta : thetas) {
    without_gil([&] { solver.solve(start, &theta, 1, &plan); });
    results.append(to_fields(*problem, plan, details_of(*problem, plan)));
    histories.append(to_array(solver.history()));
  }
  return py::make_tuple(results, histories);
}

py::dict parts_of(const Problem& problem, const detail::LocalModel& local) {
  const detail::Layout layout(detail::loop_of(problem));
  const py::ssize_t stages = problem.horizon();
  const py::ssize_t a = layout.n + layout.k;
  const py::ssize_t size = layout.n + layout.m;
  py::dict result;
  result["cost"] = local.cost;
  result["a"] = to_array(local.a, {stages, a, a});
  result["b"] = to_array(local.b, {stages, a, py::ssize_t{layout.m}});
  result["gradient"] = to_array(local.gradient, {stages + 1, size});
  result["hessian"] = to_array(local.hessian, {stages + 1, size, size});
  result["noise_factor"] = to_array(local.noise_factor, {stages, a, py::ssize_t{layout.shocks}});
  result["noise_slope"] = to_array(local.noise_slope, {stages, size});
  result["value_weight"] = to_array(local.value_weight, {stages, a, a});
  result["noise_mean"] = to_array(local.noise_mean, {stages, py::ssize_t{layout.c}});
  result["noise_root"] =
      to_array(local.noise_root, {stages, py::ssize_t{layout.c}, py::ssize_t{layout.c}});
  return result;
}

py::dict expand(const Problem& problem, const Array& x0, const Optional& reference, const Array& u,
                double theta) {
  detail::Optimizer optimizer(problem, {}, 0, false);
  return parts_of(
      problem,
      local_model(optimizer, optimizer.complete(to_start(problem, x0, reference, u)), theta));
}

py::dict expand_plan(const Problem& problem, const py::dict& raw, const Optional& reference,
                     const Optional& u_reference) {
  const Plan plan = from_dict(problem, raw);
  const int stages = problem.horizon();
  py::dict result = parts_of(
      problem, detail::local_model(
                   problem, plan, rows_of(reference, stages + 1, problem.states(), "reference"),
                   rows_of(u_reference, stages, problem.controls(), "u_reference")));
  result["inner_gains"] =
      to_array(plan.inner_gains,
               {stages, problem.controls(), detail::Layout(detail::loop_of(problem)).inner()});
  return result;
}

py::tuple forecast_of(const Problem& problem, const py::dict& raw) {
  const Forecast result = forecast(problem, from_dict(problem, raw));
  const int n = problem.states();
  return py::make_tuple(to_array(result.disturbance, {problem.horizon(), problem.noise().size()}),
                        to_array(result.covariance, {problem.horizon() + 1, n, n}));
}

py::dict belief_of(const Problem& problem, const Array& packed) {
  Belief belief = detail::make_belief(detail::loop_of(problem));
  unpack(packed, belief);
  return to_arrays(&belief, 1);
}

// For benchmarks: repeats work on one workspace, and returns the iterations of the slowest theta.
int repeat(const std::shared_ptr<Problem>& problem, const Array& x0,
           const std::vector<double>& thetas, const SolverSettings& settings, int solves,
           int backward_passes) {
  Solver solver(problem, settings, thetas.size() > 1);
  std::vector<Outcome> outcomes(thetas.size());
  const auto count = static_cast<int>(thetas.size());
  for (int i = 0; i < solves; ++i) {
    for (int done = 0; done < count;) {
      done +=
          solver.solve_some(to_start(*problem, x0), &thetas[done], count - done, &outcomes[done]);
    }
  }
  solver.repeat_backward_pass(backward_passes);
  int iterations = 0;
  for (const Outcome& outcome : outcomes) iterations = std::max(iterations, outcome.iterations);
  return iterations;
}

}  // namespace

void bind_solver(py::module_& module) {
  py::class_<SolverSettings>(module, "SolverSettings")
      .def(py::init<int, double, bool>())
      .def(py::init<int, double, bool, std::optional<double>>());
  module.def("solve", solve_all);
  module.def("expand", expand);
  module.def("expand_plan", expand_plan);
  module.def("forecast", forecast_of);
  module.def("unpack_belief", belief_of);
  module.def("repeat", repeat);
  module.def("chance_margin", chance_margin);
}

}  // namespace d3roc::bindings
