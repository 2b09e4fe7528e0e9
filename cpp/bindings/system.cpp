#include "d3roc/system.hpp"

#include "bindings.hpp"
#include "boundary/layout.hpp"
#include "kernels/model/correction_terms.hpp"
#include "model/correction.hpp"
#include "model/sensors.hpp"

namespace d3roc::bindings {
namespace {

Array readings_of(Sensors sensors, const Model& model, const Array& points, const Optional& p) {
  detail::complete(sensors, model);
  const py::ssize_t width = model.shape().states + model.shape().controls;
  const py::ssize_t rows = points.size() / width;
  const py::ssize_t k = sensors.size();
  const ParameterRows parameters(model, p, rows);
  detail::SensorFunction function(std::move(sensors), model.shape());
  Array values({rows, k});
  for (py::ssize_t i = 0; i < rows; ++i)
    function.evaluate(points.data() + i * width, parameters[i], values.mutable_data() + i * k,
                      nullptr);
  return values;
}

// The controls that the model gets over this share of a step and at its end, and the hidden states
// after it.
py::tuple actuate(const System& system, const Array& hidden, const Array& command, double share) {
  const detail::Layout layout(detail::Loop::without_task(system));
  std::vector<double> z(layout.first_command);
  std::copy_n(checked(hidden, layout.first_command - layout.states, "hidden"), hidden.size(),
              z.begin() + layout.states);
  const double* sent = checked(command, layout.m, "command");
  std::vector<double> during(sent, sent + layout.m);
  std::vector<double> after = during;
  for (std::size_t j = 0; j < layout.drives.size(); ++j) {
    const detail::Drive drive = layout.drives[j].lasting(share, system.actuators().lags[j]);
    during[j] = drive.effect(z.data(), sent[j], drive.mean_share);
    after[j] = drive.effect(z.data(), sent[j], drive.decay);
    if (drive.lag_slot >= 0) z[drive.lag_slot] = drive.follow(z.data(), sent[j], drive.decay);
  }
  return py::make_tuple(to_array(during, {layout.m}), to_array(after, {layout.m}),
                        Array(hidden.size(), z.data() + layout.states));
}

Array limit_command(const System& system, const Optional& before, double steps, const Array& sent) {
  const int m = system.controls();
  Array command(m, checked(sent, m, "command"));
  system.limit_command(rows_of(before, 1, m, "before"), steps, command.mutable_data());
  return command;
}

std::shared_ptr<Correction> make_correction(const py::dict& given) {
  const Fields fields = to_fields(given);
  FieldReader reader(fields, "the correction");
  return std::make_shared<Correction>(detail::correction_of(reader));
}

std::shared_ptr<Correction> with_weights(const Correction& self, const Array& weights) {
  auto copy = std::make_shared<Correction>(self);
  copy->set_weights(to_vector(weights));
  return copy;
}

// A row of (e, d) for each row of (x, u).
Array sums_at(const Correction& self, const Model& model, const Array& points) {
  detail::require_fit(self, model);
  const py::ssize_t width = model.shape().states + model.shape().controls;
  const py::ssize_t size = model.shape().controls + model.noise_size();
  const py::ssize_t rows = points.size() / width;
  baseline::CorrectionTerms<double> terms(self, model);
  std::vector<double> point(width);
  Array sums({rows, size});
  for (py::ssize_t i = 0; i < rows; ++i) {
    std::copy_n(points.data() + i * width, width, point.data());
    terms.evaluate(point.data(), false);
    std::copy_n(terms.sums(), size, sums.mutable_data() + i * size);
  }
  return sums;
}

}  // namespace

void bind_system(py::module_& module) {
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
  py::class_<Correction, std::shared_ptr<Correction>>(module, "Correction")
      .def(py::init(&make_correction))
      .def("with_weights", with_weights)
      .def("sums", sums_at);
  py::class_<System>(module, "System")
      .def(py::init<std::shared_ptr<Model>, std::shared_ptr<Noise>>())
      .def("with_correction", &System::with_correction)
      .def("with_sensors", &System::with_sensors)
      .def("with_actuators", &System::with_actuators)
      .def("with_latency", &System::with_latency)
      .def("with_saturation", &System::with_saturation)
      .def("with_rate_limits", &System::with_rate_limits)
      .def("with_state_ranges", &System::with_state_ranges)
      .def("limit_command", limit_command)
      .def("with_delays", &System::with_delays)
      .def("with_varying", &System::with_varying)
      .def("with_nominal_command", &System::with_nominal_command)
      .def("with_dt", &System::with_dt)
      .def("with_names", &System::with_names)
      .def("actuate", actuate);
}

}  // namespace d3roc::bindings
