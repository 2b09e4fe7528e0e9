// A step's parameters and margins, read straight from Python's objects. NumPy's conversions would
// take as long as a small solve. What is not plain is left to Python, which has the messages.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <vector>

#include "bindings.hpp"
#include "d3roc/problem.hpp"

namespace d3roc::bindings {

/// Floats that a Python object holds: one, or a list, a tuple or an array of them.
class PlainNumbers {
 public:
  explicit PlainNumbers(PyObject* object) : object_(object) {
    if (is_number(object)) {
      axes_ = 0;
    } else if (PyList_CheckExact(object) || PyTuple_CheckExact(object)) {
      axes_ = 1;
      size_ = PySequence_Fast_GET_SIZE(object);
      items_ = PySequence_Fast_ITEMS(object);
      for (py::ssize_t i = 0; i < size_; ++i) {
        if (!is_number(items_[i]) && items_[i] != Py_None) axes_ = kNotPlain;
      }
    } else if (Py_TYPE(object) == py::detail::npy_api::get().PyArray_Type_) {
      static PyObject* const doubles = py::dtype::of<double>().release().ptr();
      array_ = py::detail::array_proxy(object);
      if (array_->descr != doubles || array_->nd < 1 || array_->nd > 2) return;
      axes_ = array_->nd;
      size_ = array_->dimensions[0];
    }
  }

  bool is_scalar() const { return axes_ == 0; }
  bool is_vector(py::ssize_t size) const { return axes_ == 1 && size_ == size; }
  bool is_matrix(py::ssize_t rows, py::ssize_t columns) const {
    return axes_ == 2 && size_ == rows && array_->dimensions[1] == columns;
  }

  /// None is NaN.
  double at(py::ssize_t i, py::ssize_t j = 0) const {
    if (!array_) return to_double(items_ ? items_[i] : object_);
    double value = 0;
    const py::ssize_t offset = i * array_->strides[0] + (axes_ > 1 ? j * array_->strides[1] : 0);
    std::memcpy(&value, array_->data + offset, sizeof value);
    return value;
  }

 private:
  static constexpr int kNotPlain = -1;

  static bool is_number(PyObject* object) {
    return PyFloat_CheckExact(object) || PyLong_CheckExact(object) || PyFloat_Check(object);
  }
  static double to_double(PyObject* object) {
    if (object == Py_None) return std::numeric_limits<double>::quiet_NaN();
    const double value = PyFloat_AsDouble(object);
    if (value != -1 || !PyErr_Occurred()) return value;
    PyErr_Clear();  // an integer that no float can hold
    return std::numeric_limits<double>::infinity();
  }

  PyObject* object_;
  PyObject** items_ = nullptr;
  const py::detail::PyArray_Proxy* array_ = nullptr;
  int axes_ = kNotPlain;
  py::ssize_t size_ = 1;
};

/// `table` is what `step_table` in d3roc.control.step_data makes.
class StepData {
 public:
  // It borrows the last step's buffers, since new ones take long in a fragmented heap.
  StepData() { swap_with_spares(); }
  ~StepData() { swap_with_spares(); }
  StepData(const StepData&) = delete;
  StepData& operator=(const StepData&) = delete;

  /// Each may be None. False if one is not plain.
  bool read(const Problem& problem, PyObject* parameters, PyObject* margin, PyObject* table) {
    return (parameters == Py_None || read_parameters(problem, parameters, item(table, 0))) &&
           (margin == Py_None || read_margins(problem, margin, item(table, 1), whole(table, 2)));
  }

  const double* parameters() const { return rows_.empty() ? nullptr : rows_.data(); }
  const double* margins() const { return margins_.empty() ? nullptr : margins_.data(); }

 private:
  void swap_with_spares() {
    thread_local std::vector<double> spare_rows, spare_margins;
    rows_.clear();
    margins_.clear();
    rows_.swap(spare_rows);
    margins_.swap(spare_margins);
  }

  static PyObject* item(PyObject* tuple, py::ssize_t i) { return PyTuple_GET_ITEM(tuple, i); }
  static py::ssize_t whole(PyObject* tuple, py::ssize_t i) {
    return PyLong_AsSsize_t(item(tuple, i));
  }

  bool read_parameters(const Problem& problem, PyObject* given, PyObject* places) {
    if (!PyDict_CheckExact(given)) return false;
    const std::vector<double>& defaults = problem.parameters().values;
    const auto width = static_cast<py::ssize_t>(defaults.size());
    const py::ssize_t stages = problem.horizon() + 1;
    rows_.resize(stages * width);
    std::copy(defaults.begin(), defaults.end(), rows_.begin());
    for (py::ssize_t done = width; done < stages * width; done *= 2)
      std::copy_n(rows_.begin(), std::min(done, stages * width - done), rows_.begin() + done);
    PyObject* name = nullptr;
    PyObject* value = nullptr;
    for (py::ssize_t next = 0; PyDict_Next(given, &next, &name, &value);) {
      PyObject* const place = PyDict_GetItem(places, name);
      if (!place) return false;
      const PlainNumbers numbers(value);
      const py::ssize_t size = whole(place, 1);
      const bool is_constant = numbers.is_vector(size) || (size == 1 && numbers.is_scalar());
      if (!is_constant && !numbers.is_matrix(stages, size) &&
          !(size == 1 && numbers.is_vector(stages)))
        return false;
      double* const column = &rows_[whole(place, 0)];
      for (py::ssize_t j = 0; j < size; ++j) {
        double* const first = column + j;
        if (is_constant) {
          const double number = numbers.at(j);
          for (py::ssize_t t = 0; t < stages; ++t) first[t * width] = number;
        } else {
          for (py::ssize_t t = 0; t < stages; ++t) first[t * width] = numbers.at(t, j);
        }
        for (py::ssize_t t = 0; t < (is_constant ? 1 : stages); ++t) {
          if (!std::isfinite(first[t * width])) return false;
        }
      }
    }
    return true;
  }

  // One number is for the chance constraints, or for all if there is none. NaN leaves a margin.
  bool read_margins(const Problem& problem, PyObject* given, PyObject* owners, py::ssize_t count) {
    const PlainNumbers numbers(given);
    const std::vector<Term>& terms = problem.constraint_terms();
    const bool is_one = numbers.is_scalar();
    if (is_one ? !(numbers.at(0) >= 0 && std::isfinite(numbers.at(0))) : !numbers.is_vector(count))
      return false;
    const auto is_chance = [](const Term& term) { return term.probability() > 0; };
    const bool is_for_all = std::none_of(terms.begin(), terms.end(), is_chance);
    margins_.assign(terms.size(), std::numeric_limits<double>::quiet_NaN());
    for (std::size_t i = 0; i < terms.size(); ++i) {
      if (!is_one || is_for_all || is_chance(terms[i]))
        margins_[i] = numbers.at(is_one ? 0 : whole(owners, static_cast<py::ssize_t>(i)));
    }
    return true;
  }

  std::vector<double> rows_;
  std::vector<double> margins_;
};

}  // namespace d3roc::bindings
