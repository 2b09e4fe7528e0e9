#include <numeric>

#include "estimation/prediction.hpp"
#include "plans.hpp"
#include "snapshots.hpp"
#include "support/parallel.hpp"

namespace d3roc::bindings {
namespace {

py::dict update(Estimator& self, const Array& measurement, const Optional& applied,
                const Optional& parameters, double elapsed, const Optional& sigmas,
                const Optional& latencies) {
  const int k = self.system().sensors().size();
  Observation observation;
  observation.measurement = checked(measurement, k, "measurement");
  observation.applied = rows_of(applied, 1, self.system().controls(), "applied");
  observation.parameters = rows_of(parameters, 1, self.parameters().size(), "parameters");
  observation.elapsed = elapsed;
  observation.sigmas = rows_of(sigmas, 1, k, "sigma");
  observation.latencies = rows_of(latencies, 1, k, "latency");
  return to_arrays(&self.update_from(observation), 1);
}

void restart(Estimator& self, const Optional& state, const Optional& covariance) {
  const int n = self.system().states();
  self.reset(rows_of(state, 1, n, "state"), rows_of(covariance, n, n, "covariance"));
}

detail::LoggedRows to_rows(const System& system, const Array& measurements, const Array& controls,
                           const Optional& state, const Optional& covariance,
                           const Optional& sigmas) {
  const py::ssize_t rows = controls.size() / system.controls();
  const int n = system.states();
  if (rows == 0) throw std::invalid_argument("a stretch needs a row");
  return {{static_cast<std::size_t>(rows),
           checked(measurements, rows * system.sensors().size(), "measurements"), controls.data(),
           rows_of(state, 1, n, "state"), rows_of(covariance, n, n, "covariance")},
          nullptr,
          rows_of(sigmas, rows, system.sensors().size(), "sigma")};
}

py::dict smooth(const Estimator& self, const Array& measurements, const Array& controls,
                const Optional& parameters, const Optional& state, const Optional& covariance,
                const Optional& sigmas) {
  const auto stretch = to_rows(self.system(), measurements, controls, state, covariance, sigmas);
  const double* const rows = rows_of(parameters, static_cast<py::ssize_t>(stretch.rows),
                                     self.parameters().size(), "parameters");
  const std::vector<Belief> beliefs =
      without_gil([&] { return self.smooth_with(stretch, rows, stretch.sigmas); });
  return to_arrays(beliefs.data(), static_cast<py::ssize_t>(beliefs.size()));
}

/// The filter over one stretch of a log, for a fit.
struct Log {
  /// `logged` (rows, places) has the parameters that are read from the log.
  Log(const System& system, const py::tuple& parts, const std::vector<int>& places)
      : measurements(parts[0].cast<Array>()),
        controls(parts[1].cast<Array>()),
        logged(parts[2].cast<Array>()),
        state(parts[3].cast<Optional>()),
        covariance(parts[4].cast<Optional>()),
        sigmas(parts[5].cast<Optional>()),
        stretch(to_rows(system, measurements, controls, state, covariance, sigmas)),
        values(checked(logged, static_cast<py::ssize_t>(stretch.rows * places.size()),
                       "parameters")) {}

  /// All of a system's parameters at each row.
  std::vector<double> parameters_for(const System& system, const std::vector<int>& places) const {
    const std::vector<double>& defaults = system.model().step_parameters().values;
    std::vector<double> rows;
    for (std::size_t row = 0; row < stretch.rows; ++row) {
      rows.insert(rows.end(), defaults.begin(), defaults.end());
      for (std::size_t j = 0; j < places.size(); ++j)
        rows[row * defaults.size() + places[j]] = values[row * places.size() + j];
    }
    return rows;
  }

  Array measurements;
  Array controls;
  Array logged;
  Optional state;
  Optional covariance;
  Optional sigmas;
  detail::LoggedRows stretch;
  const double* values;
};

// For each system the values, and then the deviations, over the stretches one after another.
// Without a lead they are innovations. `places` are those of the logged parameters.
Array predict(const std::vector<const System*>& systems, const std::vector<py::tuple>& stretches,
              const std::vector<int>& places,
              const std::optional<std::pair<std::size_t, std::size_t>>& lead, bool has_deviations,
              int threads) {
  detail::require(!systems.empty() && (!lead || (lead->first > 0 && lead->second > 0)),
                  "there must be a system, and a lead must be positive");
  const System& first = *systems[0];
  const std::size_t k = first.sensors().size();
  for (const System* system : systems) {
    detail::require(system->sensors().sigma.size() == k && system->states() == first.states() &&
                        system->controls() == first.controls(),
                    "the systems must have the same sizes");
    for (const int place : places)
      detail::require(place >= 0 && place < system->model().step_parameters().size(),
                      "a logged parameter must be one of the model's");
  }
  std::vector<Log> logs;
  std::vector<std::size_t> starts = {0};
  for (const py::tuple& each : stretches)
    starts.push_back(starts.back() + logs.emplace_back(first, each, places).stretch.rows * k);
  const std::size_t size = starts.back();
  const std::size_t parts = has_deviations ? 2 : 1;
  Array result({systems.size(), parts, size / std::max<std::size_t>(k, 1), k});
  double* const out = result.mutable_data();
  const WithoutGil release;
  // Neighbours share the SIMD lanes, and so should be of one length.
  std::vector<std::size_t> order(logs.size());
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](std::size_t a, std::size_t b) {
    return logs[a].stretch.rows > logs[b].stretch.rows;
  });
  const auto predict_some = [&](detail::Range range) {
    std::vector<detail::PredictionTask> tasks;
    std::vector<std::vector<double>> parameters;
    for (std::size_t at = range.begin; at < range.end; ++at) {
      const std::size_t i = at % systems.size();
      const std::size_t j = order[at / systems.size()];
      double* const values = out + i * parts * size + starts[j];
      detail::LoggedRows rows = logs[j].stretch;
      if (!places.empty())
        rows.parameters =
            parameters.emplace_back(logs[j].parameters_for(*systems[i], places)).data();
      tasks.push_back({detail::Loop::without_task(*systems[i]),
                       rows,
                       {values, has_deviations ? values + size : nullptr}});
    }
    detail::write_predictions(
        tasks, lead ? std::optional(detail::Lead{lead->first, lead->second}) : std::nullopt);
  };
  detail::parallel_for(systems.size() * logs.size(), detail::kernels().lanes, threads,
                       predict_some);
  return result;
}

}  // namespace

void bind_estimation(py::module_& module) {
  module.def("predict", predict);
  py::class_<Estimator>(module, "Estimator")
      .def(py::init<std::shared_ptr<Problem>>())
      .def(py::init(&Estimator::for_system))
      .def_property_readonly("parameters", &Estimator::parameters)
      .def("update", update)
      .def("reset", restart)
      .def("faults", [](const Estimator& self) { return to_list(self.system(), self.faults()); })
      .def("smooth", smooth)
      .def("take_over", &detail::Snapshot::take_over)
      .def("snapshot", snapshot_of<Estimator>)
      .def("recall", recall<Estimator>);
}

}  // namespace d3roc::bindings
