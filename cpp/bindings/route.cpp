#include "control/path/trim.hpp"
#include "d3roc/path.hpp"
#include "plans.hpp"

namespace d3roc::bindings {
namespace {

Route make_route(const Problem& problem, std::vector<int> states, const Array& waypoints,
                 const Array& speeds, int heading, bool is_closed, double braking,
                 const Array& headings) {
  const Path path{
      std::move(states), to_vector(waypoints), to_vector(speeds), heading, is_closed, braking};
  const std::vector<double> facing = to_vector(headings);
  return without_gil([&] { return Route::with_headings(problem, path, facing); });
}

// For each of the states x, a step apart: the progress, and the references from there on. The
// first one's progress is found, unless it is given.
py::tuple track(const Route& route, const Problem& problem, const Array& x, int stages,
                std::optional<double> first) {
  detail::require(route.fits(problem) && stages > 0, "the route was made for another problem");
  const py::ssize_t n = problem.states();
  const py::ssize_t rows = x.size() / n;
  Array progress(rows);
  Array reference({rows, stages + py::ssize_t{1}, n});
  Array u_reference({rows, py::ssize_t{stages}, py::ssize_t{problem.controls()}});
  for (py::ssize_t i = 0; i < rows; ++i) {
    const double* state = x.data() + i * n;
    if (!first) first = route.find(state);
    progress.mutable_at(i) = i == 0 ? *first : route.follow(progress.at(i - 1), state);
    route.write_references(problem, progress.at(i), state, stages, reference.mutable_data(i),
                           u_reference.mutable_data(i));
  }
  return py::make_tuple(progress, reference, u_reference);
}

// All that a route depends on, besides the path, the model and the horizon.
std::vector<std::vector<double>> route_settings(const Problem& problem) {
  return {detail::nominal_point(problem),
          problem.u_min(),
          problem.u_max(),
          problem.du_min(),
          problem.du_max(),
          problem.actuators().gains,
          problem.actuators().offsets};
}

}  // namespace

void bind_route(py::module_& module) {
  py::class_<Route>(module, "Route").def(py::init(&make_route)).def("track", track);
  module.def("route_settings", route_settings);
}

}  // namespace d3roc::bindings
