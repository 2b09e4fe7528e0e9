#include "bindings.hpp"
#include "control/analysis.hpp"
#include "estimation/conditions.hpp"

namespace d3roc::bindings {
namespace {

// `parts` has the costs of every type, and the constraints.
Problem make_problem(const System& system, int horizon, const py::list& parts) {
  std::vector<QuadraticCost> quadratics;
  std::vector<TapeCost> tapes;
  std::vector<ChangeCost> changes;
  std::vector<Term> terms;
  for (const py::handle& part : parts) {
    if (py::isinstance<QuadraticCost>(part)) {
      quadratics.push_back(part.cast<QuadraticCost>());
    } else if (py::isinstance<TapeCost>(part)) {
      tapes.push_back(part.cast<TapeCost>());
    } else if (py::isinstance<ChangeCost>(part)) {
      changes.push_back(part.cast<ChangeCost>());
    } else {
      terms.push_back(part.cast<Term>());
    }
  }
  return Problem::for_system(system, horizon)
      .with_quadratic_costs(std::move(quadratics))
      .with_tape_costs(std::move(tapes))
      .with_change_costs(std::move(changes))
      .with_terms(std::move(terms));
}

Array costs_of(const Problem& problem, const Array& x, const Array& u,
               const std::optional<Array>& reference, const std::optional<Array>& u_reference,
               const std::optional<Array>& parameters) {
  const py::ssize_t steps = u.size() / problem.controls();
  const py::ssize_t size = (steps + 1) * problem.states();
  return to_array(
      detail::stage_costs(
          problem, checked(x, size, "x"), u.data(),
          reference ? checked(*reference, size, "reference") : nullptr, static_cast<int>(steps),
          u_reference ? checked(*u_reference, u.size(), "u_reference") : nullptr,
          parameters ? checked(*parameters, (steps + 1) * problem.parameters().size(), "parameters")
                     : nullptr),
      {steps + 1});
}

Array constraints_of(const Problem& problem, const Array& x, const Array& acting,
                     const Array& parameters) {
  const py::ssize_t steps = acting.size() / problem.controls();
  return to_array(detail::constraint_values(
                      problem, checked(x, (steps + 1) * problem.states(), "x"), acting.data(),
                      static_cast<int>(steps),
                      checked(parameters, (steps + 1) * problem.parameters().size(), "parameters")),
                  {steps + 1, static_cast<py::ssize_t>(problem.constraint_terms().size())});
}

Array assumed_commands(const Problem& problem, py::ssize_t count,
                       const std::optional<Array>& applied) {
  const py::ssize_t m = problem.controls();
  std::vector<double> commands(count * m);
  detail::assume_commands(detail::loop_of(problem),
                          applied ? checked(*applied, m, "applied") : nullptr, commands);
  return to_array(commands, {count, m});
}

}  // namespace

void bind_problem(py::module_& module) {
  py::class_<Problem, std::shared_ptr<Problem>>(module, "Problem")
      .def(py::init(&make_problem))
      .def_property_readonly("parameters", &Problem::parameters)
      .def_property_readonly("commands", &Problem::commands)
      .def_property_readonly("has_riccati_terminal_cost", &Problem::has_riccati_terminal_cost)
      .def("with_limits", &Problem::with_limits)
      .def("with_rate_limits", &Problem::with_rate_limits)
      .def("with_riccati_terminal_cost", &Problem::with_riccati_terminal_cost)
      .def("with_steady_u_ref", &Problem::with_steady_u_ref)
      .def("with_probability_steps", &Problem::with_probability_steps)
      .def("step_probability", &Problem::step_probability)
      .def("with_shared_values", &Problem::with_shared_values)
      .def("assumed_commands", assumed_commands)
      .def("constraint_values", constraints_of)
      .def("stage_costs", costs_of);
}

}  // namespace d3roc::bindings
