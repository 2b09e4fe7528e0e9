#include "estimation/prediction.hpp"
#include "model/sensors.hpp"
#include "plans.hpp"
#include "snapshots.hpp"
#include "support/parallel.hpp"

namespace d3roc::bindings {
namespace {

Array readings_of(Sensors sensors, const Model& model, const Array& points,
                  const Array& parameters) {
  detail::complete(sensors, model);
  const py::ssize_t width = model.shape().states + model.shape().controls;
  const py::ssize_t rows = points.size() / width;
  const py::ssize_t k = sensors.size();
  if (!sensors.value.empty()) checked(parameters, sensors.value.input_sizes()[2], "parameters");
  detail::SensorFunction function(std::move(sensors), model.shape());
  Array values({rows, k});
  for (py::ssize_t i = 0; i < rows; ++i)
    function.evaluate(points.data() + i * width, parameters.data(), values.mutable_data() + i * k,
                      nullptr);
  return values;
}

// The controls that the model gets over this share of a step and at its end, and the hidden states
// after it.
py::tuple actuate(const Problem& problem, const Array& hidden, const Array& command, double share) {
  const detail::Layout layout(problem);
  std::vector<double> z(layout.first_command);
  std::copy_n(checked(hidden, layout.first_command - layout.states, "hidden"), hidden.size(),
              z.begin() + layout.states);
  const double* sent = checked(command, layout.m, "command");
  std::vector<double> during(sent, sent + layout.m);
  std::vector<double> after = during;
  for (std::size_t j = 0; j < layout.drives.size(); ++j) {
    const detail::Drive drive = layout.drives[j].lasting(share, problem.actuators().lags[j]);
    during[j] = drive.effect(z.data(), sent[j], drive.mean_share);
    after[j] = drive.effect(z.data(), sent[j], drive.decay);
    if (drive.lag_slot >= 0) z[drive.lag_slot] = drive.follow(z.data(), sent[j], drive.decay);
  }
  return py::make_tuple(to_array(during, {layout.m}), to_array(after, {layout.m}),
                        Array(hidden.size(), z.data() + layout.states));
}

py::tuple update(Estimator& self, const Array& measurement, const Optional& applied,
                 const Optional& parameters, double elapsed) {
  const Problem& problem = self.problem();
  return to_arrays(
      &self.update_after(elapsed, checked(measurement, problem.sensors().size(), "measurement"),
                         rows_of(applied, 1, problem.controls(), "applied"),
                         rows_of(parameters, 1, problem.parameters().size(), "parameters")),
      1);
}

void restart(Estimator& self, const Optional& state, const Optional& covariance) {
  const int n = self.problem().states();
  self.reset(rows_of(state, 1, n, "state"), rows_of(covariance, n, n, "covariance"));
}

Stretch to_stretch(const Problem& problem, const Array& measurements, const Array& controls,
                   const Optional& state = {}, const Optional& covariance = {}) {
  const py::ssize_t rows = controls.size() / problem.controls();
  const int n = problem.states();
  if (rows == 0) throw std::invalid_argument("a stretch needs a row");
  return {static_cast<std::size_t>(rows),
          checked(measurements, rows * problem.sensors().size(), "measurements"), controls.data(),
          rows_of(state, 1, n, "state"), rows_of(covariance, n, n, "covariance")};
}

py::tuple smooth(const Estimator& self, const Array& measurements, const Array& controls,
                 const Optional& state, const Optional& covariance) {
  const Stretch stretch = to_stretch(self.problem(), measurements, controls, state, covariance);
  const std::vector<Belief> beliefs = without_gil([&] { return self.smooth(stretch); });
  return to_arrays(beliefs.data(), static_cast<py::ssize_t>(beliefs.size()));
}

using Problems = std::vector<std::shared_ptr<Problem>>;
using Stretches = std::vector<std::tuple<Array, Array, Optional, Optional>>;

// For each problem the values, and then the deviations, over the stretches one after another.
// Without a lead they are innovations.
Array foretell(const Problems& problems, const Stretches& given,
               const std::optional<std::pair<std::size_t, std::size_t>>& lead, bool has_deviations,
               int threads) {
  detail::require(!problems.empty() && (!lead || (lead->first > 0 && lead->second > 0)),
                  "there must be a problem, and a lead must be positive");
  const Problem& first = *problems[0];
  const std::size_t k = first.sensors().size();
  for (const auto& problem : problems) {
    detail::require(problem->sensors().sigma.size() == k && problem->states() == first.states() &&
                        problem->controls() == first.controls(),
                    "the problems must have the same sizes");
  }
  std::vector<Stretch> stretches;
  std::vector<std::size_t> starts = {0};
  for (const auto& [measurements, controls, state, covariance] : given) {
    stretches.push_back(to_stretch(first, measurements, controls, state, covariance));
    starts.push_back(starts.back() + stretches.back().rows * k);
  }
  const std::size_t size = starts.back();
  const std::size_t parts = has_deviations ? 2 : 1;
  Array result({problems.size(), parts, size / std::max<std::size_t>(k, 1), k});
  double* const out = result.mutable_data();
  const WithoutGil release;
  detail::parallel_for(problems.size() * stretches.size(), 1, threads, [&](detail::Range task) {
    const std::size_t i = task.begin / stretches.size();
    const std::size_t j = task.begin % stretches.size();
    double* const values = out + i * parts * size + starts[j];
    const detail::Predictions own{values, has_deviations ? values + size : nullptr};
    if (lead) {
      detail::write_forecasts(*problems[i], stretches[j], {lead->first, lead->second}, own);
    } else {
      detail::write_innovations(*problems[i], stretches[j], own);
    }
  });
  return result;
}

}  // namespace

void bind_estimation(py::module_& module) {
  using Positions = std::vector<int>;
  using Values = std::vector<double>;
  py::class_<Sensors>(module, "Sensors")
      .def(py::init<Positions, Tape, Tape, Values, Positions, std::vector<std::array<int, 4>>,
                    Positions, double>())
      .def_readonly("states", &Sensors::states)
      .def_readonly("value", &Sensors::value)
      .def_readonly("jacobian", &Sensors::jacobian)
      .def_readonly("sigma", &Sensors::sigma)
      .def_readonly("angles", &Sensors::angles)
      .def_readonly("quaternions", &Sensors::quaternions)
      .def_readonly("every", &Sensors::every)
      .def_readonly("gate", &Sensors::gate)
      .def("measure", readings_of);
  py::class_<Actuators>(module, "Actuators")
      .def(py::init<Values, Values, Values, Values>())
      .def_readonly("lags", &Actuators::lags)
      .def_readonly("drift", &Actuators::drift)
      .def_readonly("gains", &Actuators::gains)
      .def_readonly("offsets", &Actuators::offsets);
  py::class_<Varying>(module, "Varying")
      .def(py::init<std::string, double, double, double, double>());
  module.def("actuate", actuate);
  module.def("foretell", foretell);
  py::class_<Estimator>(module, "Estimator")
      .def(py::init<std::shared_ptr<Problem>>())
      .def("update", update)
      .def("reset", restart)
      .def("faults", [](const Estimator& self) { return to_list(self.problem(), self.faults()); })
      .def("smooth", smooth)
      .def("snapshot", snapshot_of<Estimator>)
      .def("recall", recall<Estimator>);
}

}  // namespace d3roc::bindings
