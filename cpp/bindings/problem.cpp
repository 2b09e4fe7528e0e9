#include <array>

#include "bindings.hpp"
#include "control/analysis.hpp"
#include "estimation/conditions.hpp"

namespace d3roc::bindings {
namespace {

QuadraticCost make_quadratic(int n, int m, const Array& q, const Array& r, const Array& qf,
                             const Array& goal, const Array& u_ref) {
  QuadraticCost cost{to_vector(q), to_vector(r), to_vector(qf), to_vector(goal), to_vector(u_ref)};
  cost.validate(n, m);
  return cost;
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
                  {steps + 1, static_cast<py::ssize_t>(problem.constraints().size())});
}

Array assumed_commands(const Problem& problem, py::ssize_t count,
                       const std::optional<Array>& applied) {
  const py::ssize_t m = problem.controls();
  std::vector<double> commands(count * m);
  detail::assume_commands(problem, applied ? checked(*applied, m, "applied") : nullptr, commands);
  return to_array(commands, {count, m});
}

}  // namespace

void bind_problem(py::module_& module) {
  py::class_<QuadraticCost>(module, "QuadraticCost").def(py::init(&make_quadratic));
  py::class_<StateLimit>(module, "StateLimit").def(py::init<int, double, double, double>());
  py::class_<Obstacle>(module, "Obstacle")
      .def(py::init<std::vector<int>, std::vector<double>, double, double>())
      .def_readonly("states", &Obstacle::states)
      .def_readonly("center", &Obstacle::center)
      .def_readonly("radius", &Obstacle::radius)
      .def_readonly("weight", &Obstacle::weight);
  py::class_<TapeCost>(module, "TapeCost")
      .def(py::init([](const std::array<Tape, 4>& tapes, const std::vector<double>& goal,
                       const Parameters& parameters) {
        return TapeCost{tapes[0], tapes[1], tapes[2], tapes[3], goal, parameters};
      }));
  py::class_<ChangeCost>(module, "ChangeCost").def(py::init<std::vector<double>>());
  py::class_<TapeConstraint>(module, "TapeConstraint")
      .def(py::init<int, Tape, Tape, Tape, bool, Parameters>());
  py::class_<Constraint>(module, "Constraint")
      .def(py::init<StateLimit, double>())
      .def(py::init<Obstacle, double>())
      .def(py::init<TapeConstraint, double>());
  py::class_<ProblemOptions>(module, "ProblemOptions")
      .def(py::init<std::vector<Constraint>, std::vector<double>, int>());
  py::class_<Cost>(module, "Cost")
      .def(py::init<>())
      .def("add", [](Cost& cost, const QuadraticCost& term) { cost.quadratics.push_back(term); })
      .def("add", [](Cost& cost, const StateLimit& term) { cost.limits.push_back(term); })
      .def("add", [](Cost& cost, const Obstacle& term) { cost.obstacles.push_back(term); })
      .def("add", [](Cost& cost, const ChangeCost& term) { cost.changes.push_back(term); })
      .def("add", [](Cost& cost, const TapeCost& term) { cost.tapes.push_back(term); });
  py::class_<Problem, std::shared_ptr<Problem>>(module, "Problem")
      .def(py::init<std::shared_ptr<Model>, Cost, std::shared_ptr<Noise>, int, std::vector<double>,
                    std::vector<double>, ProblemOptions>())
      .def_property_readonly("parameters", &Problem::parameters)
      .def_property_readonly("commands", &Problem::commands)
      .def("with_sensors", &Problem::with_sensors)
      .def("with_actuators", &Problem::with_actuators)
      .def("assumed_commands", assumed_commands)
      .def("constraint_values", constraints_of)
      .def("stage_costs", costs_of);
}

}  // namespace d3roc::bindings
