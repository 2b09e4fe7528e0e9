// Plans and a step's inputs, between Python and the core.
#pragma once

#include <optional>
#include <tuple>

#include "bindings.hpp"
#include "control/analysis.hpp"
#include "d3roc/controller.hpp"

namespace d3roc::bindings {

using Optional = std::optional<Array>;

/// What a plan's forecast needs beyond x, u and K. Python keeps it as one array, and only hands it
/// back. In pickles of dc0ea8f that array holds the estimator's state too.
template <class AnyPlan, class Visit>
void each_inner_part(AnyPlan& plan, Visit visit, bool has_estimator = false) {
  auto& now = plan.conditions;
  for (auto* part : {&now.disturbance, &now.noise_scale}) visit(*part);
  for (auto* part : {&now.uncertainty, &now.innovation}) {
    if (has_estimator) visit(*part);
  }
  for (auto* part : {&now.commands, &now.parameters, &plan.inner_gains}) visit(*part);
}

/// x, its covariance, the hidden states, the disturbance, the readings, the parameters and their
/// errors, and whether it is a guess, with a row for each belief.
inline py::tuple to_arrays(const Belief* beliefs, py::ssize_t count) {
  const auto stack = [&](auto member) {
    const auto width = static_cast<py::ssize_t>((beliefs[0].*member).size());
    Array rows({count, width});
    for (py::ssize_t i = 0; i < count; ++i)
      std::copy_n((beliefs[i].*member).data(), width, rows.mutable_data() + i * width);
    return rows;
  };
  Array readings({py::ssize_t{6}, count, static_cast<py::ssize_t>(beliefs[0].readings.size())});
  double* next = readings.mutable_data();
  for (py::ssize_t i = 0; i < count; ++i) {
    for (const Reading& own : beliefs[i].readings) {
      const double parts[] = {own.innovation,    own.whitened,
                              own.deviation,     own.is_rejected ? 1.0 : 0.0,
                              1.0 * own.silence, own.scale};
      for (int j = 0; j < 6; ++j) next[j * readings.size() / 6] = parts[j];
      ++next;
    }
  }
  Array guesses(count);
  for (py::ssize_t i = 0; i < count; ++i) guesses.mutable_data()[i] = beliefs[i].is_guess ? 1 : 0;
  return py::make_tuple(stack(&Belief::x), stack(&Belief::covariance), stack(&Belief::hidden),
                        stack(&Belief::disturbance), readings, stack(&Belief::parameters),
                        stack(&Belief::parameter_errors), guesses);
}

/// The belief and the outlook; None for a plain state.
inline py::object sensing_of(const Plan& plan, bool adapts) {
  const auto& [corrections, covariance, is_uncertain] = plan.outlook;
  if (!is_uncertain && plan.belief.hidden.empty() && plan.belief.parameters.empty())
    return py::none();
  const auto flat = [](const std::vector<double>& values) {
    return Array(static_cast<py::ssize_t>(values.size()), values.data());
  };
  return py::make_tuple(to_arrays(&plan.belief, 1), flat(corrections), flat(covariance),
                        is_uncertain, adapts);
}

/// (kind, position) for each; None if there is none. The position of the model's is zero.
inline py::object to_list(const Problem& problem, const Faults& faults) {
  if (!faults.any()) return py::none();
  py::list found;
  const auto add = [&](FaultKind kind, int position) {
    if (kind != FaultKind::kNone) found.append(py::make_tuple(static_cast<int>(kind), position));
  };
  for (int j = 0; j < problem.controls(); ++j) add(faults.of_control(j), j);
  for (int i = 0; i < problem.sensors().size(); ++i) add(faults.of_sensor(i), i);
  add(faults.of_model(), 0);
  return found;
}

inline py::tuple to_tuple(const Problem& problem, const Plan& plan, bool adapts = false) {
  const py::ssize_t stages = problem.horizon();
  const py::ssize_t n = problem.states();
  const py::ssize_t m = problem.controls();
  py::object inner = py::none();
  if (adapts || !plan.inner_gains.empty() || !plan.conditions.parameters.empty()) {
    py::ssize_t size = 0;
    each_inner_part(plan, [&](const auto& part) { size += static_cast<py::ssize_t>(part.size()); });
    Array packed(size);
    double* next = packed.mutable_data();
    each_inner_part(plan,
                    [&](const auto& part) { next = std::copy(part.begin(), part.end(), next); });
    inner = std::move(packed);
  }
  const auto& [route, progress] = plan.place;
  py::object pace = py::none();
  if (route != 0 || plan.elapsed != 1) pace = py::make_tuple(route, progress, plan.elapsed);
  return py::make_tuple(
      to_array(plan.x, {stages + 1, n}), to_array(plan.u, {stages, m}),
      to_array(plan.gains, {stages, m, n}), plan.theta, plan.risk, plan.objective, plan.iterations,
      static_cast<int>(plan.status), plan.ok, static_cast<int>(plan.fallback), plan.cost,
      plan.violation, plan.violated_constraint, plan.violated_stage, inner, plan.probability,
      plan.margin_is_too_wide, sensing_of(plan, adapts), pace, to_list(problem, plan.faults));
}

inline Plan from_tuple(const Problem& problem, const py::tuple& raw) {
  Plan plan = detail::make_plan(problem);
  plan.x = to_vector(raw[0].cast<Array>());
  plan.u = to_vector(raw[1].cast<Array>());
  plan.gains = to_vector(raw[2].cast<Array>());
  plan.objective = raw[5].cast<double>();
  plan.fallback = static_cast<Fallback>(raw[9].cast<int>());
  static_cast<Outcome&>(plan) = {raw[3].cast<double>(),  raw[4].cast<double>(),
                                 raw[6].cast<int>(),     static_cast<Status>(raw[7].cast<int>()),
                                 raw[8].cast<bool>(),    raw[10].cast<double>(),
                                 raw[11].cast<double>(), raw[12].cast<int>(),
                                 raw[13].cast<int>()};
  // Pickles of earlier releases end before these.
  if (raw.size() > 16) {
    plan.probability = raw[15].cast<std::optional<double>>();
    plan.margin_is_too_wide = raw[16].cast<bool>();
  }
  if (raw.size() > 17 && !raw[17].is_none()) {
    const auto sensing = raw[17].cast<py::tuple>();
    const auto fill = [](const py::handle& array, std::vector<double>& part) {
      const auto values = array.cast<Array>();
      std::copy_n(checked(values, static_cast<py::ssize_t>(part.size()), "plan"), part.size(),
                  part.begin());
    };
    fill(sensing[0].cast<py::tuple>()[2], plan.belief.hidden);
    fill(sensing[1], plan.outlook.corrections);
    fill(sensing[2], plan.outlook.covariance);
    plan.outlook.is_uncertain = sensing[3].cast<bool>();
  }
  if (raw.size() > 18 && !raw[18].is_none()) {
    std::tie(plan.place.route, plan.place.progress, plan.elapsed) =
        raw[18].cast<std::tuple<std::uint64_t, double, double>>();
  }
  if (raw[14].is_none()) return plan;
  py::ssize_t size = 0;
  each_inner_part(plan, [&](const auto& part) { size += static_cast<py::ssize_t>(part.size()); });
  const auto packed = raw[14].cast<Array>();
  const bool has_estimator = packed.size() == size + 2 * problem.noise().size();
  if (packed.size() != size && !has_estimator)
    throw std::invalid_argument("plan was made for another problem");
  const double* next = packed.data();
  each_inner_part(
      plan,
      [&](auto& part) {
        std::copy_n(next, part.size(), part.begin());
        next += part.size();
      },
      has_estimator);
  return plan;
}

inline py::object to_array(const std::vector<Iteration>& history) {
  std::vector<double> rows;
  for (const Iteration& row : history) {
    rows.insert(rows.end(),
                {1.0 * row.solve, 1.0 * row.iteration, row.objective, row.theta, row.step_length,
                 row.regularization, row.violation, 1.0 * static_cast<int>(row.safeguard)});
  }
  return to_array(rows, {static_cast<py::ssize_t>(history.size()), py::ssize_t{8}});
}

inline const double* rows_of(const Optional& array, py::ssize_t rows, int width, const char* name) {
  return array ? checked(*array, rows * width, name) : nullptr;
}

inline StepInputs to_inputs(const Problem& problem, const Optional& x,
                            const Optional& reference = {}, const Optional& u_reference = {},
                            const Optional& applied = {}, const Optional& parameters = {}) {
  const int stages = problem.horizon();
  return {rows_of(x, 1, problem.states(), "x"),
          rows_of(reference, stages + 1, problem.states(), "reference"),
          rows_of(u_reference, stages, problem.controls(), "u_reference"),
          rows_of(applied, 1, problem.controls(), "applied"),
          rows_of(parameters, stages + 1, problem.parameters().size(), "parameters")};
}

template <class Function>
decltype(auto) without_gil(Function function) {
  WithoutGil release;
  return function();
}

}  // namespace d3roc::bindings
