#include "bindings.hpp"
#include "d3roc/noise_file.hpp"
#include "estimation/memory_filter.hpp"

namespace d3roc::bindings {
namespace {

GaussianProcess make_process(double offset, double prior_variance, const Array& length_scales,
                             const Array& centers, const Array& weights, const Array& projection) {
  return {offset,
          prior_variance,
          to_vector(length_scales),
          to_vector(centers),
          to_vector(weights),
          to_vector(projection)};
}

NoiseChannel make_channel(std::vector<int> inputs, std::vector<int> periodic, bool is_log,
                          double floor, GaussianProcess spread,
                          std::optional<GaussianProcess> mean) {
  return {std::move(inputs), std::move(periodic), is_log ? Link::kLog : Link::kLinear, floor,
          std::move(spread), std::move(mean)};
}

py::tuple evaluate(const Noise& noise, const Array& z) {
  if (z.ndim() != 2) throw std::invalid_argument("z must be a matrix");
  const py::ssize_t size = noise.size();
  Array mean({z.shape(0), size});
  Array variance({z.shape(0), size});
  {
    WithoutGil release;
    noise.evaluate(z.data(), z.shape(0), static_cast<int>(z.shape(1)), mean.mutable_data(),
                   variance.mutable_data());
  }
  return py::make_tuple(mean, variance);
}

NoiseChannel with_memory(NoiseChannel channel, double rho, double kappa) {
  channel.memory = {rho, kappa};
  return channel;
}

// Each column of `values` (rows, columns) through the filter, which starts afresh where a row does
// not follow the last. Infinite deviations make it linear. Also the sum of each row's log spread.
py::tuple innovations(const Array& values, const Array& deviations,
                      const py::array_t<bool, py::array::c_style | py::array::forcecast>& follows,
                      double rho, double kappa) {
  const py::ssize_t rows = follows.size();
  const py::ssize_t columns = rows > 0 ? values.size() / rows : 0;
  const double* in = checked(values, rows * columns, "values");
  const double* deviation = checked(deviations, rows, "deviations");
  Array result({rows, columns});
  double* out = result.mutable_data();
  const Memory memory{rho, kappa};
  std::vector<detail::MemoryFilter> filters(columns);
  double log_spread = 0;
  for (py::ssize_t i = 0; i < rows && columns > 0; ++i) {
    if (i == 0 || !follows.data()[i])
      std::fill(filters.begin(), filters.end(), detail::MemoryFilter::fresh(memory));
    if (filters[0].uncertainty > 0) log_spread += 0.5 * std::log1p(filters[0].uncertainty);
    for (detail::MemoryFilter& filter : filters)
      *out++ = filter.observe(memory, *in++, deviation[i]);
  }
  return py::make_tuple(result, log_spread);
}

}  // namespace

void bind_noise(py::module_& module) {
  py::class_<GaussianProcess>(module, "GaussianProcess")
      .def(py::init(&make_process))
      .def_readonly("offset", &GaussianProcess::offset)
      .def_readonly("prior_variance", &GaussianProcess::prior_variance)
      .def_readonly("length_scales", &GaussianProcess::length_scales)
      .def_readonly("centers", &GaussianProcess::centers)
      .def_readonly("weights", &GaussianProcess::weights)
      .def_readonly("projection", &GaussianProcess::projection);
  py::class_<NoiseChannel>(module, "NoiseChannel")
      .def(py::init(&make_channel))
      .def_readonly("inputs", &NoiseChannel::inputs)
      .def_readonly("periodic", &NoiseChannel::periodic)
      .def("with_memory", with_memory)
      .def_property_readonly("memory",
                             [](const NoiseChannel& channel) {
                               return std::pair(channel.memory.rho, channel.memory.kappa);
                             })
      .def_readonly("spread", &NoiseChannel::spread)
      .def_property_readonly(
          "is_log", [](const NoiseChannel& channel) { return channel.link == Link::kLog; });
  py::class_<NoiseLabels>(module, "NoiseLabels")
      .def(py::init<int, int, std::vector<std::string>, std::string, double>())
      .def_readonly("states", &NoiseLabels::states)
      .def_readonly("controls", &NoiseLabels::controls)
      .def_readonly("names", &NoiseLabels::names)
      .def_readonly("frame", &NoiseLabels::frame)
      .def_readonly("dt", &NoiseLabels::dt);
  py::class_<KlBound>(module, "KlBound")
      .def(py::init<double, int, std::string, std::map<std::string, double>>())
      .def_readonly("value", &KlBound::value)
      .def_readonly("horizon", &KlBound::horizon)
      .def_readonly("method", &KlBound::method)
      .def_readonly("details", &KlBound::details);

  py::class_<Noise, std::shared_ptr<Noise>>(module, "Noise")
      .def(py::init<std::vector<NoiseChannel>, std::vector<double>, NoiseLabels>())
      .def_static("stationary", &Noise::stationary)
      .def_property_readonly("size", &Noise::size)
      .def_property_readonly("channels", &Noise::channels)
      .def_property_readonly("mixing", &Noise::mixing)
      .def_property_readonly("mixing_factor", &Noise::mixing_factor)
      .def_property_readonly("labels", &Noise::labels)
      .def_property_readonly("has_mean", &Noise::has_mean)
      .def_property_readonly("has_memory", &Noise::has_memory)
      .def("evaluate", evaluate)
      .def("encode", [](const Noise& noise, const std::optional<KlBound>& bound) {
        return py::bytes(encode_noise(noise, bound));
      });
  module.def("innovations", innovations);
  module.def("decode_noise", [](const py::bytes& bytes) {
    const NoiseFile file = decode_noise(bytes);
    return py::make_tuple(file.noise, file.bound);
  });
}

}  // namespace d3roc::bindings
