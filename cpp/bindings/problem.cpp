#include <array>

#include "bindings.hpp"
#include "control/analysis.hpp"
#include "estimation/conditions.hpp"
#include "model/outline.hpp"

namespace d3roc::bindings {
namespace {

struct AllCosts : Cost {
  RegionCosts regions;
};

struct Options {
  std::vector<Requirement> requirements;
  std::vector<double> du_min;
  std::vector<double> du_max;
  std::vector<int> delays;
  std::vector<Varying> varying;
};

Problem make_problem(const std::shared_ptr<Model>& model, const AllCosts& cost,
                     const std::shared_ptr<Noise>& noise, int horizon, std::vector<double> u_min,
                     std::vector<double> u_max, const Options& options) {
  return Problem(model, cost, noise, horizon, std::move(u_min), std::move(u_max))
      .with_rate_limits(options.du_min, options.du_max)
      .with_delays(options.delays)
      .with_varying(options.varying)
      .with_region_costs(cost.regions)
      .with_requirements(options.requirements);
}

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
                  {steps + 1, static_cast<py::ssize_t>(problem.requirements().size())});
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
  py::class_<Equality>(module, "Equality").def(py::init<TapeConstraint>());
  using Values = std::vector<double>;
  py::class_<StageLimit>(module, "StageLimit")
      .def(py::init<int, Values, Values, double, std::string, std::string>())
      .def_property_readonly("parts", [](const StageLimit& own) {
        return py::make_tuple(own.state, own.lower, own.upper, own.weight, own.lower_name,
                              own.upper_name);
      });
  py::class_<Polygon>(module, "Polygon")
      .def(py::init<std::vector<int>, int, Values, double, Values, double>())
      .def_property_readonly("parts", [](const Polygon& own) {
        return py::make_tuple(own.states, own.corner_count, own.corners, own.radius, own.footprint,
                              own.weight);
      });
  module.def("require_convex", [](const Array& corners, int count) {
    Values all = to_vector(corners);
    detail::orient_outlines(all, count);
  });
  py::class_<Requirement>(module, "Constraint")
      .def(py::init<decltype(Requirement::term), double>());
  py::class_<Options>(module, "ProblemOptions")
      .def(py::init<std::vector<Requirement>, Values, Values, std::vector<int>,
                    std::vector<Varying>>());
  py::class_<AllCosts>(module, "Cost")
      .def(py::init<>())
      .def("add", [](AllCosts& all, const QuadraticCost& term) { all.quadratics.push_back(term); })
      .def("add", [](AllCosts& all, const StateLimit& term) { all.limits.push_back(term); })
      .def("add", [](AllCosts& all, const Obstacle& term) { all.obstacles.push_back(term); })
      .def("add", [](AllCosts& all, const ChangeCost& term) { all.changes.push_back(term); })
      .def("add", [](AllCosts& all, const TapeCost& term) { all.tapes.push_back(term); })
      .def("add", [](AllCosts& all, const StageLimit& term) { all.regions.limits.push_back(term); })
      .def("add", [](AllCosts& all, const Polygon& term) { all.regions.polygons.push_back(term); });
  py::class_<Problem, std::shared_ptr<Problem>>(module, "Problem")
      .def(py::init(&make_problem))
      .def_property_readonly("parameters", &Problem::parameters)
      .def_property_readonly("commands", &Problem::commands)
      .def_property_readonly("has_riccati_terminal_cost", &Problem::has_riccati_terminal_cost)
      .def("with_sensors", &Problem::with_sensors)
      .def("with_riccati_terminal_cost", &Problem::with_riccati_terminal_cost)
      .def("with_steady_u_ref", &Problem::with_steady_u_ref)
      .def("with_actuators", &Problem::with_actuators)
      .def("assumed_commands", assumed_commands)
      .def("constraint_values", constraints_of)
      .def("stage_costs", costs_of);
}

}  // namespace d3roc::bindings
