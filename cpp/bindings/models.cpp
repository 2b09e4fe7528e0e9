#include <memory>
#include <optional>
#include <tuple>

#include "bindings.hpp"
#include "boundary/equations.hpp"
#include "boundary/integrator.hpp"
#include "d3roc/model.hpp"
#include "model/geometry.hpp"
#include "model/residual.hpp"

namespace d3roc::bindings {
namespace {

// Python functions behind the model interface. An exception that one raises travels through the
// solver as py::error_already_set, and so reaches the caller unchanged.
class PythonModel final : public ParametricModel {
 public:
  PythonModel(ModelShape shape, Parameters parameters, py::object step, py::object jacobians,
              py::object noise_map, std::optional<ContinuousDynamics> continuous)
      : ParametricModel(std::move(shape), std::move(parameters)),
        continuous_(std::move(continuous)),
        step_(std::move(step)),
        jacobians_(std::move(jacobians)),
        noise_map_(std::move(noise_map)) {}

  void step_with(const double* x, const double* u, const double* p, double* next) const override {
    const py::gil_scoped_acquire gil;
    copy(call(step_, x, u, p), {shape().states}, "f", next);
  }

  bool jacobians_with(const double* x, const double* u, const double* p, double* a,
                      double* b) const override {
    const py::gil_scoped_acquire gil;
    if (jacobians_.is_none()) return false;
    const py::object pair = call(jacobians_, x, u, p);
    if (!py::isinstance<py::sequence>(pair) || py::len(pair) != 2) {
      throw std::invalid_argument("jacobians must return the pair (A, B)");
    }
    copy(pair[py::int_(0)], {shape().states, shape().states}, "jacobians (for A)", a);
    copy(pair[py::int_(1)], {shape().states, shape().controls}, "jacobians (for B)", b);
    return true;
  }

  void noise_map_with(const double* x, const double* u, const double* p, double* g) const override {
    const py::gil_scoped_acquire gil;
    copy(call(noise_map_, x, u, p), {shape().states, noise_size()}, "noise_map", g);
  }

  bool is_costly() const override { return true; }
  const ContinuousDynamics* continuous_dynamics() const override {
    return continuous_ ? &*continuous_ : nullptr;
  }

 private:
  py::object call(const py::object& function, const double* x, const double* u,
                  const double* p) const {
    const Array state(shape().states, x);
    const Array control(shape().controls, u);
    const int count = step_parameters().size();
    return count == 0 ? function(state, control) : function(state, control, Array(count, p));
  }

  // Axes of length one may come or go, but a transposed matrix is refused.
  static void copy(const py::object& result, const std::vector<py::ssize_t>& expected,
                   const char* name, double* target) {
    const auto squeezed = [](std::vector<py::ssize_t> axes) {
      axes.erase(std::remove(axes.begin(), axes.end(), 1), axes.end());
      return axes;
    };
    const Array array = Array::ensure(result);
    if (result.is_none() || !array ||
        squeezed({array.shape(), array.shape() + array.ndim()}) != squeezed(expected)) {
      throw std::invalid_argument(std::string(name) + " must return numbers of shape " +
                                  std::string(py::str(py::tuple(py::cast(expected)))) + ", not " +
                                  std::string(py::repr(result)));
    }
    std::copy_n(array.data(), array.size(), target);
  }

  std::optional<ContinuousDynamics> continuous_;
  py::object step_;
  py::object jacobians_;
  py::object noise_map_;
};

// function(x, u, p, the row's number, out)
template <class Body>
Array for_each_row(const Model& model, Body function, py::ssize_t size, const Array& x,
                   const Array& u, const Optional& p) {
  const py::ssize_t n = model.shape().states;
  const py::ssize_t m = model.shape().controls;
  const py::ssize_t rows = x.size() / n;
  const double* states = checked(x, rows * n, "x");
  const double* controls = checked(u, rows * m, "u");
  const ParameterRows parameters(model, p, rows);
  Array result({rows, size});
  double* out = result.mutable_data();
  for (py::ssize_t i = 0; i < rows; ++i) {
    if (i % 1024 == 1023 && PyErr_CheckSignals() != 0) throw py::error_already_set();
    function(states + i * n, controls + i * m, parameters[i], i, out + i * size);
  }
  return result;
}

Array steps_of(const Model& given, const Array& x, const Array& u, double share,
               const Optional& p) {
  const auto integrator =
      share == 1 ? detail::make_integrator(given) : detail::make_partial_integrator(given);
  if (integrator) integrator->use_share(share);
  const Model& model = integrator ? *integrator : given;
  const auto step = [&](const double* state, const double* control, const double* own, py::ssize_t,
                        double* next) { model.step_with(state, control, own, next); };
  return for_each_row(model, step, model.shape().states, x, u, p);
}

Array noise_maps_of(const Model& model, const Array& x, const Array& u, const Optional& p) {
  const int size = model.shape().states * model.shape().noise_map_columns;
  if (size == 0) throw std::invalid_argument("this model has no noise map");
  const auto map = [&](const double* state, const double* control, const double* own, py::ssize_t,
                       double* g) { model.noise_map_with(state, control, own, g); };
  return for_each_row(model, map, size, x, u, p);
}

Array residuals_of(const Model& model, const Array& x, const Array& u, const Array& x_next,
                   const Optional& p) {
  const double* next = checked(x_next, x.size(), "x_next");
  detail::Residual residual(model);
  const auto explain = [&](const double* state, const double* control, const double* own,
                           py::ssize_t row, double* w) {
    model.step_with(state, control, own, residual.predicted());
    if (residual.map()) model.noise_map_with(state, control, own, residual.map());
    std::copy_n(residual.explain(next + row * model.shape().states), model.noise_size(), w);
  };
  return for_each_row(model, explain, model.noise_size(), x, u, p);
}

Array differences(const ModelShape& shape, const Array& x, const Array& anchor) {
  const py::ssize_t rows = x.size() / shape.states;
  const double* anchors = checked(anchor, rows * shape.states, "anchor");
  Array result({rows, py::ssize_t{shape.states}});
  for (py::ssize_t at = 0; at < result.size(); at += shape.states)
    detail::difference(shape, x.data() + at, anchors + at, result.mutable_data() + at);
  return result;
}

Array continuous(const ModelShape& shape, const Array& x) {
  const py::ssize_t rows = x.size() / shape.states;
  Array result({rows, py::ssize_t{shape.states}}, x.data());
  detail::make_continuous(shape, x.data(), result.mutable_data(), rows);
  return result;
}

Tape make_tape(const std::vector<std::tuple<int, int, int, int, double>>& rows, int registers,
               std::vector<int> input_sizes, std::vector<int> output_sizes,
               std::vector<double> table) {
  std::vector<Instruction> instructions;
  instructions.reserve(rows.size());
  for (const auto& [operation, target, first, second, constant] : rows) {
    instructions.push_back({static_cast<Operation>(operation), target, first, second, constant});
  }
  return {std::move(instructions), registers, std::move(input_sizes), std::move(output_sizes),
          std::move(table)};
}

template <class Derived, class... Arguments>
std::shared_ptr<Model> make(Arguments... arguments) {
  return std::make_shared<Derived>(std::move(arguments)...);
}

}  // namespace

void bind_models(py::module_& module) {
  py::class_<Tape>(module, "Tape")
      .def(py::init(&make_tape))
      .def("attach", [](Tape& tape, int lanes, std::uintptr_t address) {
        tape.attach(lanes, reinterpret_cast<void (*)()>(address));
      });
  py::class_<Parameters>(module, "Parameters")
      .def(py::init<std::vector<std::string>, std::vector<double>>())
      .def_readonly("names", &Parameters::names)
      .def_readonly("values", &Parameters::values);
  module.def("operation_names", operation_names);
  py::class_<ModelShape>(module, "ModelShape")
      .def(py::init<int, int, int, std::vector<int>, std::vector<std::array<int, 4>>>())
      .def("difference", differences)
      .def("continuous", continuous);
  module.def("wrap_angle", py::vectorize(detail::wrapped));

  py::class_<Model, std::shared_ptr<Model>>(module, "Model")
      .def_property_readonly("step_parameters", &Model::step_parameters)
      .def_property_readonly("all_parameters", all_parameters)
      .def_property_readonly("is_car",
                             [](const Model& model) {
                               return detail::Equations::of(model).kind == detail::Equations::kCar;
                             })
      .def("with_values", detail::with_values)
      .def("with_step_parameters",
           [](const std::shared_ptr<Model>& model, const std::vector<std::string>& names) {
             return std::const_pointer_cast<Model>(with_step_parameters(model, names));
           })
      .def("with_substeps",
           [](const Model& model, int substeps) {
             const ContinuousDynamics* own = model.continuous_dynamics();
             if (!own) throw std::invalid_argument("this model has no integrator");
             return make<ImplicitModel>(own->rates(), own->dt(), substeps);
           })
      .def("step", steps_of, "x"_a, "u"_a, "share"_a = 1.0, "p"_a = py::none())
      .def_property_readonly("continuous_dynamics", &Model::continuous_dynamics)
      .def("noise_map", noise_maps_of)
      .def("residual", residuals_of);
  py::class_<ContinuousDynamics>(module, "ContinuousDynamics")
      .def(py::init([](const std::shared_ptr<Model>& rates, double dt, int rule, int substeps) {
        return ContinuousDynamics(rates, dt, static_cast<IntegrationRule>(rule), substeps);
      }))
      .def_property_readonly("scheme", [](const ContinuousDynamics& own) {
        return py::make_tuple(own.dt(), static_cast<int>(own.rule()), own.substeps());
      });
  module.def("car", make<Car, double, double, bool>);
  module.def("unicycle", make<Unicycle, double>);
  module.def("linear", [](int n, int m, const Array& a, const Array& b, const Array& center) {
    detail::Equations equations{detail::Equations::kLinear, 0, 0, to_vector(a), to_vector(b)};
    equations.center = to_vector(center);
    return equations.make({n, m}, nullptr);
  });
  module.def(
      "tape_model", [](const ModelShape& shape, const Tape& step, const Tape& jacobians,
                       const Tape& map, const Tape& map_jacobian, const Parameters& parameters,
                       const std::optional<ContinuousDynamics>& continuous) {
        const auto model = std::make_shared<TapeModel>(
            shape, TapeModel::Tapes{step, jacobians, map, map_jacobian, parameters});
        return std::shared_ptr<Model>(continuous ? model->with_continuous_dynamics(*continuous)
                                                 : model);
      });
  module.def("implicit_model", make<ImplicitModel, std::shared_ptr<Model>, double, int>);
  module.def("python_model", make<PythonModel, ModelShape, Parameters, py::object, py::object,
                                  py::object, std::optional<ContinuousDynamics>>);
}

}  // namespace d3roc::bindings
