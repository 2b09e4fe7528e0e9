#include "plans.hpp"
#include "snapshots.hpp"
#include "step_data.hpp"
#include "support/checks.hpp"

namespace d3roc::bindings {
namespace {

py::tuple to_python(const Controller& controller, const Plan& plan) {
  const Problem& problem = controller.problem();
  const py::dict details = details_of(problem, plan, detail::adapts(controller.settings()));
  if (const int narrow = controller.constraint_with_narrow_margin(); narrow >= 0)
    details["narrow_margin"] = narrow;
  const detail::Planner& planner = detail::Snapshot::planner_of(controller);
  if (const std::vector<double>* reference = planner.diverted_reference())
    details["detour"] = py::make_tuple(flat_array(*reference), flat_array(planner.u_reference()));
  return to_fields(problem, plan, details);
}

/// x, reference, u_reference, applied, the parameters' rows, measurement, covariance, sigmas and
/// latencies; and then perhaps the route, the elapsed steps, what `StepData` reads and the points.
/// Those at the end may be left out.
class StepArguments {
 public:
  /// Nothing if Python has to convert the parameters or the margin first.
  std::optional<Observation> read(const Problem& problem, const py::args& inputs) {
    const auto input = [&](std::size_t i) { return py::handle(PyTuple_GET_ITEM(inputs.ptr(), i)); };
    for (std::size_t i = 0; i < std::min(inputs.size(), kArrays); ++i) {
      if (input(i).is_none()) continue;
      arrays_[i] = Array::check_(input(i)) ? py::reinterpret_borrow<Array>(input(i))
                                           : input(i).cast<Array>();
    }
    const int n = problem.states();
    Observation observation{
        to_inputs(problem, arrays_[0], arrays_[1], arrays_[2], arrays_[3], arrays_[4]),
        rows_of(arrays_[5], 1, problem.sensors().size(), "measurement"),
        rows_of(arrays_[6], n, n, "covariance")};
    observation.sigmas = rows_of(arrays_[7], 1, problem.sensors().size(), "sigma");
    observation.latencies = rows_of(arrays_[8], 1, problem.sensors().size(), "latency");
    if (inputs.size() != kArrays + 6) return observation;
    if (!input(kArrays + 5).is_none()) read_points(input(kArrays + 5), observation);
    if (!input(kArrays).is_none()) observation.route = input(kArrays).cast<const Route*>();
    observation.elapsed = input(kArrays + 1).cast<double>();
    if (!data_.read(problem, input(kArrays + 2).ptr(), input(kArrays + 3).ptr(),
                    input(kArrays + 4).ptr()))
      return std::nullopt;
    if (data_.parameters()) observation.parameters = data_.parameters();
    observation.margins = data_.margins();
    return observation;
  }

 private:
  static constexpr std::size_t kArrays = 9;

  void read_points(py::handle given, Observation& observation) {
    static constexpr double kNone = 0;
    const Array& points = points_.emplace(given.cast<Array>());
    detail::require(points.size() / 2 <= std::numeric_limits<int>::max(), "points are too many");
    observation.points = points.size() > 0 ? points.data() : &kNone;
    observation.point_count = static_cast<int>(points.size() / 2);
  }

  Optional points_;
  Optional arrays_[kArrays];  ///< they keep what had to be converted
  StepData data_;
};

py::object step_from(Controller& self, const py::args& inputs) {
  StepArguments arguments;
  const auto observation = arguments.read(self.problem(), inputs);
  if (!observation) return py::none();
  return to_python(self, *without_gil([&] { return &self.step_from(*observation); }));
}

std::optional<double> begin_from(Controller& self, const py::args& inputs) {
  StepArguments arguments;
  const auto observation = arguments.read(self.problem(), inputs);
  if (!observation) return std::nullopt;
  return without_gil([&] { return self.begin_from(*observation); });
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

py::tuple finish(Controller& self, bool refine) {
  return to_python(self, *without_gil([&] {
                     if (refine) self.refine();
                     return &self.finish();
                   }));
}

/// With all that a copy needs to carry on from it.
py::tuple last_plan(const Controller& self) {
  const Plan& plan = self.last_plan();
  py::dict details = details_of(self.problem(), plan, detail::adapts(self.settings()));
  if (plan.has_shifted_outlook) {
    add_outlook(plan, details);
    details["has_shifted_outlook"] = true;
  }
  details["next_theta"] = plan.next_theta;
  return to_fields(self.problem(), plan, details);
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
      .def(py::init(
          [](double kl_bound, double deadline, SolverSettings solver, bool adapt, bool is_online) {
            if (is_online) solver.margin = kOnlineMargin;
            return ControllerSettings{kl_bound, deadline, solver, adapt};
          }));
  py::class_<Controller>(module, "Controller")
      .def(py::init<std::shared_ptr<Problem>, ControllerSettings>())
      .def("step", step_from)
      .def("begin", begin_from)
      .def("evaluate", evaluate_thetas)
      .def("refine", [](Controller& self) { without_gil([&] { self.refine(); }); })
      .def("snapshot", snapshot_of<Controller>)
      .def("closed_loop_radius", &Controller::closed_loop_radius)
      .def("breach_bound", &Controller::breach_bound)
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
      .def("last_plan", last_plan);
}

}  // namespace d3roc::bindings
