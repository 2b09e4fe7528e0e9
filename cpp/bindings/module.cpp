#include "bindings.hpp"
#include "boundary/kernel_table.hpp"
#include "d3roc/isa.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace d3roc::bindings;
  module.doc() = "The compiled core of d3roc. Private: use the package's public names.";
  module.attr("__version__") = D3ROC_VERSION;
  bind_models(module);
  bind_noise(module);
  bind_system(module);
  bind_terms(module);
  bind_problem(module);
  bind_estimation(module);
  bind_route(module);
  bind_solver(module);
  bind_control(module);
  bind_controller_file(module);
  bind_divergence(module);
  module.def("lanes", [] { return d3roc::detail::kernels().lanes; });
  module.def("instruction_sets", d3roc::instruction_sets,
             "The instruction sets that this build and processor can run, slowest first.");
  module.def("instruction_set", d3roc::instruction_set, "The instruction set in use.");
  module.def("set_instruction_set", d3roc::set_instruction_set, py::arg("name"),
             "Force an instruction set for the solves and controllers made from now on.");
}
