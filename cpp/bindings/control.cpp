#include "bindings.hpp"
#include "d3roc/controller.hpp"

namespace d3roc::bindings {
namespace {

using Optional = std::optional<Array>;

py::tuple to_tuple(const Problem& problem, const Plan& plan) {
  const py::ssize_t stages = problem.horizon();
  const py::ssize_t n = problem.states();
  const py::ssize_t m = problem.controls();
  return py::make_tuple(to_array(plan.x, {stages + 1, n}), to_array(plan.u, {stages, m}),
                        to_array(plan.gains, {stages, m, n}), plan.theta, plan.risk, plan.objective,
                        plan.iterations, static_cast<int>(plan.status), plan.ok,
                        static_cast<int>(plan.fallback), plan.cost);
}

const double* states_of(const Problem& problem, const Optional& rows, const char* name) {
  const py::ssize_t size = py::ssize_t{problem.horizon() + 1} * problem.states();
  return rows ? checked(*rows, size, name) : nullptr;
}

const double* controls_of(const Problem& problem, const Optional& rows, const char* name) {
  return rows ? checked(*rows, py::ssize_t{problem.horizon()} * problem.controls(), name) : nullptr;
}

Start to_start(const Problem& problem, const Array& x0, const Optional& reference = {},
               const Optional& u_reference = {}, const Optional& u = {}) {
  Start start{checked(x0, problem.states(), "x"), states_of(problem, reference, "reference"),
              controls_of(problem, u, "u_init")};
  start.u_reference = controls_of(problem, u_reference, "u_reference");
  return start;
}

template <class Function>
decltype(auto) without_gil(Function function) {
  WithoutGil release;
  return function();
}

py::list solve_all(const std::shared_ptr<Problem>& problem, const Array& x0,
                   const Optional& reference, const Optional& u, const std::vector<double>& thetas,
                   const SolverSettings& settings, int threads, const Optional& u_reference,
                   const Optional& x_init) {
  Start start = to_start(*problem, x0, reference, u_reference, u);
  start.x_init = states_of(*problem, x_init, "x_init");
  py::list results;
  for (const Plan& plan :
       without_gil([&] { return solve(problem, start, thetas, settings, threads); })) {
    results.append(to_tuple(*problem, plan));
  }
  return results;
}

py::dict expand(const std::shared_ptr<Problem>& problem, const Array& x0, const Optional& reference,
                const Array& u, double theta, const Optional& u_reference, const Optional& x,
                const Optional& gains) {
  Start start = to_start(*problem, x0, reference, u_reference, u);
  start.x = states_of(*problem, x, "x");
  if (x && gains) start.gains = checked(*gains, u.size() * problem->states(), "gains");
  const Expansion local = Solver(problem, {}, false).expand(start, theta);
  const py::ssize_t stages = problem->horizon();
  const py::ssize_t n = problem->states();
  const py::ssize_t size = n + problem->controls();
  py::dict result;
  result["cost"] = local.cost;
  result["a"] = to_array(local.a, {stages, n, n});
  result["b"] = to_array(local.b, {stages, n, size - n});
  result["gradient"] = to_array(local.gradient, {stages + 1, size});
  result["hessian"] = to_array(local.hessian, {stages + 1, size, size});
  result["noise_factor"] = to_array(local.noise_factor, {stages, n, n});
  result["noise_slope"] = to_array(local.noise_slope, {stages, size});
  result["value_weight"] = to_array(local.value_weight, {stages, n, n});
  return result;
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

void restore(Controller& controller, const Array& x, const Array& u, const Array& gains,
             double theta, double risk, double objective, int status, double cost) {
  Plan plan{{theta, risk, 0, static_cast<Status>(status), true, cost},
            to_vector(x),
            to_vector(u),
            to_vector(gains)};
  plan.objective = objective;
  controller.restore(plan);
}

}  // namespace

// The Python wrapper holds a lock around each step.
void bind_control(py::module_& module) {
  using py::literals::operator""_a;
  py::class_<SolverSettings>(module, "SolverSettings").def(py::init<int, double, bool>());
  module.def("solve", solve_all);
  module.def("expand", expand, py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
             "u_reference"_a = py::none(), "x"_a = py::none(), "gains"_a = py::none());
  module.def("repeat", repeat);

  py::class_<Controller>(module, "Controller")
      .def(py::init([](const std::shared_ptr<Problem>& problem, double kl_bound, double deadline,
                       const SolverSettings& solver) {
        return std::make_unique<Controller>(problem,
                                            ControllerSettings{kl_bound, deadline, solver});
      }))
      .def(
          "step",
          [](Controller& self, const Array& x, const Optional& reference,
             const Optional& u_reference) {
            const Start in = to_start(self.problem(), x, reference, u_reference);
            return to_tuple(self.problem(), *without_gil([&] {
                              return &self.step(in.x0, in.reference, in.u_reference);
                            }));
          },
          "x"_a, "reference"_a, "u_reference"_a = py::none())
      .def(
          "begin",
          [](Controller& self, const Array& x, const Optional& reference,
             const Optional& u_reference) {
            const Start in = to_start(self.problem(), x, reference, u_reference);
            return without_gil([&] { return self.begin(in.x0, in.reference, in.u_reference); });
          },
          "x"_a, "reference"_a, "u_reference"_a = py::none())
      .def("evaluate",
           [](Controller& self, const std::vector<double>& thetas) {
             WithoutGil release;
             std::vector<double> objectives(thetas.size());
             const bool has_time =
                 self.evaluate(thetas.data(), static_cast<int>(thetas.size()), objectives.data());
             return has_time ? std::optional(std::move(objectives)) : std::nullopt;
           })
      .def(
          "finish",
          [](Controller& self, bool refine) {
            return to_tuple(self.problem(), *without_gil([&] {
                              if (refine) self.refine();
                              return &self.finish();
                            }));
          },
          "refine"_a = false)
      .def(
          "reset",
          [](Controller& self, const Optional& u, const Optional& x) {
            self.reset(controls_of(self.problem(), u, "u_init"),
                       states_of(self.problem(), x, "x_init"));
          },
          "u_init"_a = py::none(), "x_init"_a = py::none())
      .def("restore", restore)
      .def("last_plan",
           [](const Controller& self) { return to_tuple(self.problem(), self.last_plan()); });
}

}  // namespace d3roc::bindings
