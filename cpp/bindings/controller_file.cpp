#include "d3roc/controller_file.hpp"

#include <cmath>

#include "bindings.hpp"
#include "d3roc/noise_file.hpp"
#include "model/correction.hpp"

namespace d3roc::bindings {
namespace {

// The parts, under the names of the Python arguments that take them.
py::dict parts_of(const py::bytes& bytes) {
  const ControllerFile file = decode_controller(bytes);
  const Problem& problem = *file.problem;
  py::list costs;
  const auto add = [&](const auto&... lists) {
    (costs.attr("extend")(py::cast(lists, py::return_value_policy::copy)), ...);
  };
  add(problem.quadratic_costs(), problem.tape_costs(), problem.change_costs(),
      problem.cost_terms());
  const System& system = problem.system();
  py::dict varying;
  for (const auto& [name, drift, error, lower, upper] : problem.varying())
    varying[py::str(name)] = py::make_tuple(drift, error, lower, upper);

  const ControllerSettings& settings = file.settings;
  const SolverSettings& solver = settings.solver;
  const std::shared_ptr<Model> model(file.problem, const_cast<Model*>(&problem.model()));
  return py::dict(
      "model"_a = model, "costs"_a = costs, "constraints"_a = problem.constraint_terms(),
      "has_riccati_terminal_cost"_a = problem.has_riccati_terminal_cost(),
      "has_steady_u_ref"_a = problem.has_steady_u_ref(),
      "sizes"_a = py::make_tuple(problem.states(), problem.controls(), model->noise_size()),
      "noise"_a = py::bytes(encode_noise(problem.noise(), {})), "sensors"_a = problem.sensors(),
      "actuators"_a = problem.actuators(), "description"_a = py::bytes(file.description),
      "problem"_a = py::dict("horizon"_a = problem.horizon(), "u_min"_a = problem.u_min(),
                             "u_max"_a = problem.u_max(), "du_min"_a = problem.du_min(),
                             "du_max"_a = problem.du_max(),
                             "probability_steps"_a = problem.probability_steps()),
      "correction"_a =
          to_dict(system.correction() ? detail::fields_of(*system.correction()) : Fields()),
      "online_margin"_a = has_online_margin(settings), "delays"_a = system.delays(),
      "varying"_a = varying, "dt"_a = system.dt(), "names"_a = system.names(),
      "latency"_a = system.latency(), "longest_latency"_a = system.longest_latency(),
      "saturation"_a = py::make_tuple(system.lower_saturation(), system.upper_saturation()),
      "state_ranges"_a = py::make_tuple(system.lowest_states(), system.highest_states()),
      "rate_limits"_a = system.rate_limits(), "nominal_command"_a = system.nominal_command(),
      "settings"_a = py::dict(
          "kl_bound"_a = settings.kl_bound, "adapt"_a = settings.adapt,
          "margin"_a = has_online_margin(settings) ? std::nullopt : solver.margin,
          "deadline"_a = std::isinf(settings.deadline) ? py::none() : py::cast(settings.deadline),
          "noise_gradient"_a = solver.noise_gradient, "max_iterations"_a = solver.max_iterations,
          "tolerance"_a = solver.tolerance));
}

}  // namespace

void bind_controller_file(py::module_& module) {
  module.def("decode_controller", parts_of);
  module.def("encode_controller", [](const std::shared_ptr<Problem>& problem,
                                     const ControllerSettings& settings, const std::string& text) {
    return py::bytes(encode_controller({problem, settings, text}));
  });
}

}  // namespace d3roc::bindings
