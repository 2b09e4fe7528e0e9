#include "plans.hpp"
#include "snapshots.hpp"

namespace d3roc::bindings {
namespace {

py::dict to_python(const Controller& controller, const Plan& plan) {
  return to_dict(controller.problem(), plan, controller.settings().adapt);
}

// x, reference, u_reference, applied, parameters, measurement and covariance; and then perhaps the
// route, the elapsed steps and the margins. Those at the end may be left out.
constexpr std::size_t kArrays = 7;

// `arrays` keeps what had to be converted.
Observation to_observation(const Problem& problem, const py::args& inputs, Optional* arrays) {
  for (std::size_t i = 0; i < std::min(inputs.size(), kArrays); ++i) {
    const py::object input = inputs[i];
    if (input.is_none()) continue;
    arrays[i] = Array::check_(input) ? py::reinterpret_borrow<Array>(input) : input.cast<Array>();
  }
  const int n = problem.states();
  Observation observation{to_inputs(problem, arrays[0], arrays[1], arrays[2], arrays[3], arrays[4]),
                          rows_of(arrays[5], 1, problem.sensors().size(), "measurement"),
                          rows_of(arrays[6], n, n, "covariance")};
  if (inputs.size() == kArrays + 3) {
    observation.route = inputs[kArrays].cast<const Route*>();
    observation.elapsed = inputs[kArrays + 1].cast<double>();
    arrays[kArrays] = inputs[kArrays + 2].cast<Optional>();
    observation.margins =
        rows_of(arrays[kArrays], 1, static_cast<int>(problem.constraint_terms().size()), "margin");
  }
  return observation;
}

py::dict step_from(Controller& self, const py::args& inputs) {
  Optional arrays[kArrays + 1];
  const Observation observation = to_observation(self.problem(), inputs, arrays);
  return to_python(self, *without_gil([&] { return &self.step_from(observation); }));
}

double begin_from(Controller& self, const py::args& inputs) {
  Optional arrays[kArrays + 1];
  const Observation observation = to_observation(self.problem(), inputs, arrays);
  return without_gil([&] { return self.begin_from(observation); });
}

void start_at(Controller& self, const Array& state, const Optional& covariance) {
  const int n = self.problem().states();
  self.start_at(checked(state, n, "state"), rows_of(covariance, n, n, "covariance"));
}

std::optional<std::vector<double>> evaluate_thetas(Controller& self,
                                                   const std::vector<double>& thetas) {
  WithoutGil release;
  std::vector<double> objectives(thetas.size());
  const bool has_time =
      self.evaluate(thetas.data(), static_cast<int>(thetas.size()), objectives.data());
  return has_time ? std::optional(std::move(objectives)) : std::nullopt;
}

py::dict finish(Controller& self, bool refine) {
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

}  // namespace

// The Python wrapper holds a lock around each step.
void bind_control(py::module_& module) {
  py::class_<ControllerSettings>(module, "ControllerSettings")
      .def(py::init<double, double, SolverSettings, bool>());
  py::class_<Controller>(module, "Controller")
      .def(py::init<std::shared_ptr<Problem>, ControllerSettings>())
      .def("step", step_from)
      .def("begin", begin_from)
      .def("evaluate", evaluate_thetas)
      .def("refine", [](Controller& self) { without_gil([&] { self.refine(); }); })
      .def("snapshot", snapshot_of<Controller>)
      .def("closed_loop_radius", &Controller::closed_loop_radius)
      .def("keep_history", &Controller::keep_history)
      .def("history", [](const Controller& self) { return to_array(self.history()); })
      .def("recall", recall<Controller>)
      .def("start_at", start_at)
      .def("finish", finish, py::arg("refine") = false)
      .def("reset", reset, py::arg("u_init") = py::none(), py::arg("x_init") = py::none())
      .def("update", [](Controller& self, const std::shared_ptr<Problem>& problem,
                        const ControllerSettings& settings) { self.update(problem, settings); })
      .def("restore", [](Controller& self,
                         const py::dict& raw) { self.restore(from_dict(self.problem(), raw)); })
      .def("last_plan", [](const Controller& self) { return to_python(self, self.last_plan()); });
}

}  // namespace d3roc::bindings
