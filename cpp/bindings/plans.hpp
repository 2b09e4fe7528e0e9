// Plans and a step's inputs, between Python and the core.
#pragma once

#include <array>
#include <cstring>
#include <optional>
#include <tuple>

#include "beliefs.hpp"
#include "control/analysis.hpp"
#include "d3roc/controller.hpp"

namespace d3roc::bindings {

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

/// (kind, position) for each; None if there is none. The position of the model's is zero.
inline py::object to_list(const System& system, const Faults& faults) {
  if (!faults.any()) return py::none();
  py::list found;
  const auto add = [&](FaultKind kind, int position) {
    if (kind != FaultKind::kNone) found.append(py::make_tuple(static_cast<int>(kind), position));
  };
  for (int j = 0; j < system.controls(); ++j) add(faults.of_control(j), j);
  for (int i = 0; i < system.sensors().size(); ++i) add(faults.of_sensor(i), i);
  add(faults.of_model(), 0);
  return found;
}

/// The keys of a plan's details, made once: a step takes only microseconds.
struct PlanKeys {
  static const PlanKeys& get() {
    static const PlanKeys& keys = *new PlanKeys;  // it must outlive the interpreter
    return keys;
  }

  py::str inner = interned("inner"), probability = interned("probability"),
          packed_belief = interned("packed_belief"), corrections = interned("corrections"),
          error_covariance = interned("error_covariance"), is_uncertain = interned("is_uncertain"),
          adapts = interned("adapts"), margins = interned("margins"), place = interned("place");
};

inline py::object flat_array(const std::vector<double>& values) {
  return to_array(values, {static_cast<py::ssize_t>(values.size())});
}

inline void add_outlook(const Plan& plan, py::dict& all) {
  all[PlanKeys::get().corrections] = flat_array(plan.outlook.corrections);
  all[PlanKeys::get().error_covariance] = flat_array(plan.outlook.covariance);
}

/// What only some plans have. _core.pyi describes it.
inline py::dict details_of(const Problem& problem, const Plan& plan, bool adapts = false) {
  py::dict all;
  const PlanKeys& keys = PlanKeys::get();
  if (adapts || !plan.inner_gains.empty() || !plan.conditions.parameters.empty()) {
    py::ssize_t size = 0;
    each_inner_part(plan, [&](const auto& part) { size += static_cast<py::ssize_t>(part.size()); });
    Array packed = empty_array({size});
    double* next = packed.mutable_data();
    each_inner_part(plan,
                    [&](const auto& part) { next = std::copy(part.begin(), part.end(), next); });
    all[keys.inner] = packed;
  }
  if (plan.probability) all[keys.probability] = *plan.probability;
  if (std::any_of(plan.margins.begin(), plan.margins.end(),
                  [](double margin) { return margin > 0; }))
    all[keys.margins] = py::bytes(reinterpret_cast<const char*>(plan.margins.data()),
                                  sizeof(double) * plan.margins.size());
  if (plan.margin_is_too_wide) all["margin_is_too_wide"] = true;
  if (plan.violated_stage >= 0)
    all["breach"] = py::make_tuple(plan.violated_constraint, plan.violated_stage);
  if (plan.place.route != 0)
    all[keys.place] = py::make_tuple(plan.place.route, plan.place.progress);
  if (plan.elapsed != 1) all["elapsed"] = plan.elapsed;
  if (plan.faults.any()) all["faults"] = to_list(problem.system(), plan.faults);
  const PredictedCovariance& ahead = plan.outlook;
  if (!ahead.is_uncertain && plan.belief.hidden.empty() && plan.belief.parameters.empty())
    return all;
  all[keys.packed_belief] = pack(plan.belief);
  all[keys.is_uncertain] = ahead.is_uncertain;
  all[keys.adapts] = adapts;
  // One that was shifted is predicted anew, if anything reads it.
  if (!plan.has_shifted_outlook) add_outlook(plan, all);
  return all;
}

/// The first fields of Python's Plan in their order, and then the details. By name they would take
/// a twentieth of a small step.
inline py::tuple to_fields(const Problem& problem, const Plan& plan, const py::dict& details) {
  const py::ssize_t stages = problem.horizon();
  const py::ssize_t n = problem.states();
  const py::ssize_t m = problem.controls();
  return py::make_tuple(to_array(plan.x, {stages + 1, n}), to_array(plan.u, {stages, m}),
                        to_array(plan.gains, {stages, m, n}), plan.theta, plan.risk, plan.objective,
                        plan.iterations, static_cast<int>(plan.status), plan.ok,
                        static_cast<int>(plan.fallback), plan.cost, plan.violation, details);
}

inline void read_inner_parts(const Problem& problem, const Array& packed, Plan& plan) {
  py::ssize_t size = 0;
  each_inner_part(plan, [&](const auto& part) { size += static_cast<py::ssize_t>(part.size()); });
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
}

inline void fill(const py::handle& array, std::vector<double>& part) {
  const auto values = array.cast<Array>();
  std::copy_n(checked(values, static_cast<py::ssize_t>(part.size()), "plan"), part.size(),
              part.begin());
}

inline Plan from_dict(const Problem& problem, const py::dict& raw) {
  const auto number = [&](const char* key) { return raw[key].cast<double>(); };
  const auto whole = [&](const char* key) { return raw[key].cast<int>(); };
  Plan plan = detail::make_plan(problem);
  plan.x = to_vector(raw["x"].cast<Array>());
  plan.u = to_vector(raw["u"].cast<Array>());
  plan.gains = to_vector(raw["K"].cast<Array>());
  plan.objective = number("objective");
  plan.fallback = static_cast<Fallback>(whole("fallback"));
  static_cast<Outcome&>(plan) = {number("theta"),        number("risk"),
                                 whole("iterations"),    static_cast<Status>(whole("status")),
                                 raw["ok"].cast<bool>(), number("cost"),
                                 number("violation")};
  if (raw.contains("breach")) {
    std::tie(plan.violated_constraint, plan.violated_stage) =
        raw["breach"].cast<std::pair<int, int>>();
  }
  if (raw.contains("probability")) plan.probability = number("probability");
  plan.margin_is_too_wide = raw.contains("margin_is_too_wide");
  if (raw.contains("margins")) {
    const auto bytes = raw["margins"].cast<std::string>();
    if (bytes.size() == sizeof(double) * plan.margins.size())
      std::memcpy(plan.margins.data(), bytes.data(), bytes.size());
  }
  if (raw.contains("belief")) fill(raw["belief"]["hidden"], plan.belief.hidden);  // an old pickle's
  if (raw.contains("packed_belief")) unpack(raw["packed_belief"].cast<Array>(), plan.belief);
  if (raw.contains("is_uncertain")) {
    plan.outlook.is_uncertain = raw["is_uncertain"].cast<bool>();
    plan.has_shifted_outlook = !raw.contains("corrections") || raw.contains("has_shifted_outlook");
  }
  if (raw.contains("corrections")) {
    fill(raw["corrections"], plan.outlook.corrections);
    fill(raw["error_covariance"], plan.outlook.covariance);
  }
  if (raw.contains("next_theta")) plan.next_theta = number("next_theta");
  if (raw.contains("place")) {
    std::tie(plan.place.route, plan.place.progress) =
        raw["place"].cast<std::pair<std::uint64_t, double>>();
  }
  if (raw.contains("elapsed")) plan.elapsed = number("elapsed");
  if (raw.contains("inner")) read_inner_parts(problem, raw["inner"].cast<Array>(), plan);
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
