// Beliefs, between Python and the core.
#pragma once

#include <array>
#include <type_traits>

#include "bindings.hpp"
#include "d3roc/belief.hpp"

namespace d3roc::bindings {

inline py::str interned(const char* name) {
  return py::reinterpret_steal<py::str>(PyUnicode_InternFromString(name));
}

inline Array empty_array(std::initializer_list<Py_intptr_t> shape) {
  return py::reinterpret_steal<Array>(to_array({}, shape).release());
}

/// By name, with a row for each belief. The parameters are left out if none varies.
inline py::dict to_arrays(const Belief* beliefs, py::ssize_t count) {
  // Made once, as a plan's keys are.
  static const auto& keys =
      *new std::array{interned("x"),           interned("covariance"), interned("hidden"),
                      interned("disturbance"), interned("parameters"), interned("parameter_errors"),
                      interned("readings"),    interned("is_guess")};
  py::dict all;
  const py::str* key = keys.data();
  for (const auto member : {&Belief::x, &Belief::covariance, &Belief::hidden, &Belief::disturbance,
                            &Belief::parameters, &Belief::parameter_errors}) {
    const auto width = static_cast<py::ssize_t>((beliefs[0].*member).size());
    if (member == &Belief::parameters && width == 0) break;
    Array rows = empty_array({count, width});
    for (py::ssize_t i = 0; i < count; ++i)
      std::copy_n((beliefs[i].*member).data(), width, rows.mutable_data() + i * width);
    all[*key++] = rows;
  }
  Array readings = empty_array({6, count, static_cast<py::ssize_t>(beliefs[0].readings.size())});
  const py::ssize_t stride = readings.size() / 6;
  double* next = readings.mutable_data();
  for (py::ssize_t i = 0; i < count; ++i) {
    for (const Reading& own : beliefs[i].readings) {
      const double parts[] = {own.innovation,    own.whitened,
                              own.deviation,     own.is_rejected ? 1.0 : 0.0,
                              1.0 * own.silence, own.scale};
      for (int j = 0; j < 6; ++j) next[j * stride] = parts[j];
      ++next;
    }
  }
  Array guesses = empty_array({count});
  for (py::ssize_t i = 0; i < count; ++i) guesses.mutable_data()[i] = beliefs[i].is_guess ? 1 : 0;
  all[keys[6]] = readings;
  all[keys[7]] = guesses;
  return all;
}

template <class AnyBelief, class Visit>
void each_number(AnyBelief& belief, Visit visit) {
  for (auto* part : {&belief.x, &belief.covariance, &belief.hidden, &belief.disturbance,
                     &belief.root, &belief.parameters, &belief.parameter_errors}) {
    for (auto& number : *part) visit(number);
  }
  for (auto& own : belief.readings) {
    for (auto* number : {&own.innovation, &own.whitened, &own.deviation, &own.scale})
      visit(*number);
    visit(own.is_rejected);
    visit(own.silence);
    visit(own.period);
  }
  visit(belief.is_guess);
}

inline py::ssize_t count_numbers(const Belief& belief) {
  py::ssize_t count = 0;
  each_number(belief, [&](auto /*number*/) { ++count; });
  return count;
}

/// As one array. Most steps never read their belief, and each further array takes a while.
inline Array pack(const Belief& belief) {
  Array packed = empty_array({count_numbers(belief)});
  double* next = packed.mutable_data();
  each_number(belief, [&](auto number) { *next++ = number; });
  return packed;
}

/// `belief` has the right sizes already.
inline void unpack(const Array& packed, Belief& belief) {
  const double* next = checked(packed, count_numbers(belief), "the plan's belief");
  each_number(belief,
              [&](auto& number) { number = static_cast<std::decay_t<decltype(number)>>(*next++); });
}

}  // namespace d3roc::bindings
