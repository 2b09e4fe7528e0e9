#include "control/snapshot.hpp"
#include "plans.hpp"

namespace d3roc::bindings {
namespace {

py::tuple to_python(const Controller& controller, const Plan& plan) {
  return to_tuple(controller.problem(), plan, controller.settings().adapt);
}

// `Rest` is the optional arrays of StepInputs, in their order.
template <class... Rest>
py::tuple step(Controller& self, const Array& x, const Rest&... rest) {
  const StepInputs inputs = to_inputs(self.problem(), x, rest...);
  return to_python(self, *without_gil([&] { return &self.step(inputs); }));
}

template <class... Rest>
double begin(Controller& self, const Array& x, const Rest&... rest) {
  const StepInputs inputs = to_inputs(self.problem(), x, rest...);
  return without_gil([&] { return self.begin(inputs); });
}

std::optional<std::vector<double>> evaluate_thetas(Controller& self,
                                                   const std::vector<double>& thetas) {
  WithoutGil release;
  std::vector<double> objectives(thetas.size());
  const bool has_time =
      self.evaluate(thetas.data(), static_cast<int>(thetas.size()), objectives.data());
  return has_time ? std::optional(std::move(objectives)) : std::nullopt;
}

py::tuple finish(Controller& self, bool refine) {
  return to_python(self, *without_gil([&] {
                     if (refine) self.refine();
                     return &self.finish();
                   }));
}

void reset(Controller& self, const Optional& u, const Optional& x) {
  const Problem& problem = self.problem();
  self.reset(rows_of(u, problem.horizon(), problem.controls(), "u_init"),
             rows_of(x, problem.horizon() + 1, problem.states(), "x_init"));
}

// Pickles hold these, so a new part goes under a new name.
template <class Visit>
void each_part(detail::Snapshot& snapshot, Visit visit) {
  detail::EstimatorState& estimator = snapshot.estimator;
  Conditions& conditions = estimator.belief.conditions;
  detail::Stagnation& stagnation = snapshot.planner.stagnation;
  visit("known", estimator.known);
  visit("x", estimator.belief.x);
  visit("command", estimator.command);
  visit("disturbance", conditions.disturbance);
  visit("noise_scale", conditions.noise_scale);
  visit("commands", conditions.commands);
  visit("parameters", conditions.parameters);
  visit("uncertainty", conditions.uncertainty);
  visit("innovation", conditions.innovation);
  visit("obstruction", stagnation.obstruction);
  visit("obstructed_cost", stagnation.cost);
  visit("obstructed_steps", stagnation.steps);
  visit("is_searching", snapshot.planner.is_searching);
}

py::dict snapshot_of(const Controller& self) {
  detail::Snapshot snapshot = detail::Snapshot::of(self);
  py::dict parts;
  each_part(snapshot, WritePart{parts});
  return parts;
}

void recall(Controller& self, const py::dict& parts) {
  detail::Snapshot snapshot = detail::Snapshot::of(self);
  each_part(snapshot, ReadPart{parts});
  snapshot.restore(self);
}

}  // namespace

// The Python wrapper holds a lock around each step.
void bind_control(py::module_& module) {
  py::class_<ControllerSettings>(module, "ControllerSettings")
      .def(py::init<double, double, SolverSettings, bool>());
  py::class_<Controller>(module, "Controller")
      .def(py::init<std::shared_ptr<Problem>, ControllerSettings>())
      .def("step", step<Optional, Optional, Optional, Optional>)
      .def("step", step<Optional>)
      .def("begin", begin<Optional, Optional, Optional, Optional>)
      .def("begin", begin<Optional>)
      .def("evaluate", evaluate_thetas)
      .def("refine", [](Controller& self) { without_gil([&] { self.refine(); }); })
      .def("snapshot", snapshot_of)
      .def("keep_history", &Controller::keep_history)
      .def("history", [](const Controller& self) { return to_array(self.history()); })
      .def("recall", recall)
      .def("finish", finish, py::arg("refine") = false)
      .def("reset", reset, py::arg("u_init") = py::none(), py::arg("x_init") = py::none())
      .def("update", [](Controller& self, const std::shared_ptr<Problem>& problem,
                        const ControllerSettings& settings) { self.update(problem, settings); })
      .def("restore", [](Controller& self,
                         const py::tuple& raw) { self.restore(from_tuple(self.problem(), raw)); })
      .def("last_plan", [](const Controller& self) { return to_python(self, self.last_plan()); });
}

}  // namespace d3roc::bindings
