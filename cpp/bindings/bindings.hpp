// Shared by the files that make up d3roc._core. The Python layer checks shapes and words the
// errors; the checks here only keep a wrong call from reading out of bounds.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <chrono>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "d3roc/fields.hpp"
#include "d3roc/model.hpp"
#include "support/interrupt.hpp"

namespace d3roc::bindings {

namespace py = pybind11;
using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Optional = std::optional<Array>;
using py::literals::operator""_a;

void bind_models(py::module_& module);
void bind_noise(py::module_& module);
void bind_system(py::module_& module);
void bind_terms(py::module_& module);
void bind_problem(py::module_& module);
void bind_estimation(py::module_& module);
void bind_route(py::module_& module);
void bind_solver(py::module_& module);
void bind_control(py::module_& module);
void bind_controller_file(py::module_& module);
void bind_divergence(py::module_& module);

/// Arrays are flattened.
Fields to_fields(const py::dict& given);
/// Each is a list of numbers or of texts. Tapes are left out.
py::dict to_dict(const Fields& fields);

/// Releases the GIL, and takes it back now and then to run Python's signal handlers.
class WithoutGil final : detail::Interrupter {
  using Clock = std::chrono::steady_clock;

  void poll() override {
    constexpr std::chrono::milliseconds kInterval{100};
    const Clock::time_point now = Clock::now();
    if (last_ == Clock::time_point()) last_ = now;
    if (now - last_ < kInterval) return;
    last_ = now;
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  }

  py::gil_scoped_release release_;
  Clock::time_point last_;
};

inline std::vector<double> to_vector(const Array& array) {
  return {array.data(), array.data() + array.size()};
}

/// By NumPy's own call: pybind11's constructor takes as long again, to allocate shape and strides.
inline py::object to_array(const std::vector<double>& values,
                           std::initializer_list<Py_intptr_t> shape) {
  const auto& numpy = py::detail::npy_api::get();
  auto array = py::reinterpret_steal<py::array>(numpy.PyArray_NewFromDescr_(
      numpy.PyArray_Type_, py::dtype::of<double>().release().ptr(), static_cast<int>(shape.size()),
      shape.begin(), nullptr, nullptr, 0, nullptr));
  if (!array) throw py::error_already_set();
  std::copy(values.begin(), values.end(), static_cast<double*>(array.mutable_data()));
  return array;
}

inline const double* checked(const Array& array, py::ssize_t size, const char* name) {
  if (array.size() != size) {
    throw std::invalid_argument(std::string(name) + " must hold " + std::to_string(size) +
                                " numbers, not " + std::to_string(array.size()));
  }
  return array.data();
}

/// A model's step parameters at each of some rows: those that are given, or else its defaults.
class ParameterRows {
 public:
  ParameterRows(const Model& model, const Optional& given, py::ssize_t rows)
      : stride_(given ? model.step_parameters().size() : 0),
        first_(given ? checked(*given, rows * stride_, "parameters")
                     : model.step_parameters().values.data()) {}

  const double* operator[](py::ssize_t row) const { return first_ + row * stride_; }

 private:
  py::ssize_t stride_;
  const double* first_;
};

}  // namespace d3roc::bindings

/// pybind11's own first makes an empty array, and then asks NumPy to convert even one that fits.
template <>
struct pybind11::detail::type_caster<d3roc::bindings::Array> {
  using Array = d3roc::bindings::Array;

  type_caster() : value(reinterpret_steal<Array>(handle())) {}

  bool load(handle source, bool converts) {
    const bool fits = Array::check_(source);
    if (!fits && !converts) return false;
    value = fits ? reinterpret_borrow<Array>(source) : Array::ensure(source);
    return static_cast<bool>(value);
  }
  static handle cast(handle array, return_value_policy /*policy*/, handle /*parent*/) {
    return array.inc_ref();
  }
  PYBIND11_TYPE_CASTER(Array, handle_type_name<Array>::name);
};
