#include "boundary/equations.hpp"
#include "d3roc/noise_file.hpp"
#include "files/sections.hpp"
#include "model/correction.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

using Sections = std::vector<Section>;

std::vector<int> flattened(const std::vector<std::array<int, 4>>& quaternions) {
  std::vector<int> all;
  for (const auto& parts : quaternions) all.insert(all.end(), parts.begin(), parts.end());
  return all;
}

// A model that integrates rates comes after them.
void add_model(const Model& model, Sections& sections) {
  const Equations& own = Equations::of(model);
  require(own.kind != Equations::kOwnCode, "a model that is the user's own code cannot be saved");
  const ModelShape& shape = model.shape();
  Fields fields{{"kind", int{own.kind}},
                {"states", shape.states},
                {"controls", shape.controls},
                {"noise_map_columns", shape.noise_map_columns},
                {"angles", shape.angles},
                {"quaternions", flattened(shape.quaternions)},
                {"dt", own.dt},
                {"length", own.length},
                {"a", own.a},
                {"b", own.b},
                {"open", own.open}};
  if (!own.center.empty()) fields["center"] = own.center;
  if (const auto& tapes = own.tapes) {
    fields.insert({{"step", tapes->step},
                   {"jacobians", tapes->jacobians},
                   {"noise_map", tapes->noise_map},
                   {"noise_map_jacobian", tapes->noise_map_jacobian},
                   {"parameter_names", tapes->parameters.names},
                   {"parameter_values", tapes->parameters.values}});
  }
  if (const ContinuousDynamics* continuous = model.continuous_dynamics()) {
    add_model(*continuous->rates(), sections);
    fields["dt"] = continuous->dt();
    fields.insert(
        {{"rule", static_cast<int>(continuous->rule())}, {"substeps", continuous->substeps()}});
  }
  sections.push_back({"model", fields});
}

void add_system(const System& system, Sections& sections) {
  add_model(system.model(), sections);
  const Actuators& actuators = system.actuators();
  sections.push_back({"system",
                      {{"noise", encode_noise(system.noise(), {})},
                       {"lags", actuators.lags},
                       {"drift", actuators.drift},
                       {"gains", actuators.gains},
                       {"offsets", actuators.offsets},
                       {"delays", system.delays()},
                       {"nominal_command", system.nominal_command()},
                       {"dt", system.dt()},
                       {"names", system.names()}}});
  if (system.correction()) sections.push_back({"correction", fields_of(*system.correction())});
  if (const Sensors& own = system.sensors(); own.size() > 0) {
    sections.push_back({"sensors",
                        {{"states", own.states},
                         {"value", own.value},
                         {"jacobian", own.jacobian},
                         {"sigma", own.sigma},
                         {"angles", own.angles},
                         {"quaternions", flattened(own.quaternions)},
                         {"every", own.every},
                         {"gate", own.gate}}});
  }
  if (system.has_late_sensors()) {
    sections.push_back(
        {"latency", {{"steps", system.latency()}, {"longest", system.longest_latency()}}});
  }
  if (system.limits_commands()) {
    sections.push_back({"actuator_limits",
                        {{"lower", system.lower_saturation()},
                         {"upper", system.upper_saturation()},
                         {"rates", system.rate_limits()}}});
  }
  if (system.has_state_ranges()) {
    sections.push_back(
        {"state_ranges", {{"lower", system.lowest_states()}, {"upper", system.highest_states()}}});
  }
  for (const Varying& own : system.varying()) {
    sections.push_back({"varying",
                        {{"name", own.name},
                         {"drift", own.drift},
                         {"error", own.error},
                         {"lower", own.lower},
                         {"upper", own.upper}}});
  }
}

void add_term(const Term& term, Sections& sections) {
  const Function& function = term.function();
  require(
      !function.tag().empty(),
      "a function of your own can be saved only if make_function made it: see register_function");
  sections.push_back({"function." + function.tag(), function.fields()});
  sections.push_back({"term",
                      {{"role", static_cast<int>(term.role())},
                       {"weight", term.weight()},
                       {"probability", term.probability()},
                       {"parameter_values", term.parameters().values}}});
}

void add_task(const Problem& problem, Sections& sections) {
  for (const QuadraticCost& own : problem.quadratic_costs()) {
    sections.push_back(
        {"quadratic_cost",
         {{"q", own.q}, {"r", own.r}, {"qf", own.qf}, {"goal", own.goal}, {"u_ref", own.u_ref}}});
  }
  for (const TapeCost& own : problem.tape_costs()) {
    sections.push_back({"tape_cost",
                        {{"stage", own.stage},
                         {"stage_expansion", own.stage_expansion},
                         {"terminal", own.terminal},
                         {"terminal_expansion", own.terminal_expansion},
                         {"goal", own.goal},
                         {"parameter_names", own.parameters.names},
                         {"parameter_values", own.parameters.values}}});
  }
  for (const ChangeCost& own : problem.change_costs())
    sections.push_back({"change_cost", {{"weights", own.weights}}});
  for (const Term& term : problem.cost_terms()) add_term(term, sections);
  for (const Term& term : problem.constraint_terms()) add_term(term, sections);
  sections.push_back({"problem",
                      {{"horizon", problem.horizon()},
                       {"u_min", problem.u_min()},
                       {"u_max", problem.u_max()},
                       {"du_min", problem.du_min()},
                       {"du_max", problem.du_max()},
                       {"riccati_terminal_cost", problem.has_riccati_terminal_cost() ? 1 : 0},
                       {"steady_u_ref", problem.has_steady_u_ref() ? 1 : 0}}});
  if (const int steps = problem.probability_steps(); steps > 0)
    sections.back().fields["probability_steps"] = steps;
}

}  // namespace

Sections sections_of(const ControllerFile& file) {
  Sections sections;
  add_system(file.problem->system(), sections);
  add_task(*file.problem, sections);
  const SolverSettings& solver = file.settings.solver;
  Fields settings{
      {"kl_bound", file.settings.kl_bound},   {"deadline", file.settings.deadline},
      {"adapt", file.settings.adapt ? 1 : 0}, {"max_iterations", solver.max_iterations},
      {"tolerance", solver.tolerance},        {"noise_gradient", solver.noise_gradient ? 1 : 0},
      {"description", file.description}};
  if (has_online_margin(file.settings)) {
    settings["online_margin"] = 1;
  } else if (solver.margin) {
    settings["margin"] = *solver.margin;
  }
  sections.push_back({"settings", settings});
  return sections;
}

}  // namespace d3roc::detail
