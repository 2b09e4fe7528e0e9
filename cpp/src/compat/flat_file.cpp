// docs/file-formats.md describes the layout. Each `transfer` both reads and writes.
#include "compat/flat_file.hpp"

#include <algorithm>

#include "boundary/engine.hpp"
#include "boundary/equations.hpp"
#include "d3roc/noise_file.hpp"
#include "support/tape_archive.hpp"

namespace d3roc::detail {

void transfer(Archive& archive, Parameters& own) { archive(own.names, own.values); }
void transfer(Archive& archive, ChangeCost& term) { archive(term.weights); }

void transfer(Archive& archive, QuadraticCost& term) {
  archive(term.q, term.r, term.qf, term.goal, term.u_ref);
}

void transfer(Archive& archive, StateLimit& term) {
  archive(term.state, term.lower, term.upper, term.weight);
}

void transfer(Archive& archive, Obstacle& term) {
  archive(term.states, term.center, term.radius, term.weight);
}

void transfer(Archive& archive, TapeCost& term) {
  archive(term.stage, term.stage_expansion, term.terminal, term.terminal_expansion, term.goal,
          term.parameters);
}

void transfer(Archive& archive, TapeConstraint& term) {
  archive(term.rows, term.value, term.jacobian, term.curvature, term.only_at_end, term.parameters);
}

void transfer(Archive& archive, Equality& term) { archive(term.h); }

void transfer(Archive& archive, StageLimit& term) {
  archive(term.state, term.lower, term.upper, term.weight, term.lower_name, term.upper_name);
}

void transfer(Archive& archive, Polygon& term) {
  archive(term.states, term.corner_count, term.corners, term.radius, term.footprint, term.weight);
}

template <class... Kinds>
void become(int kind, std::variant<Kinds...>& term) {
  int index = 0;
  ((index++ == kind ? void(term = Kinds()) : void()), ...);
}

void transfer(Archive& archive, Requirement& requirement) {
  int kind = static_cast<int>(requirement.term.index());
  archive(kind, requirement.probability);
  archive.expect(kind >= 0 && kind <= (archive.version() >= 3 ? 5 : 2));
  if (archive.is_reading()) become(kind, requirement.term);
  std::visit([&](auto& term) { archive(term); }, requirement.term);
}

void transfer(Archive& archive, Varying& own) {
  archive(own.name, own.drift, own.error, own.lower, own.upper);
}

void transfer(Archive& archive, std::array<int, 4>& parts) {
  archive(parts[0], parts[1], parts[2], parts[3]);
}

void transfer(Archive& archive, Sensors& own) {
  archive(own.states, own.value, own.jacobian, own.sigma, own.angles, own.quaternions, own.every,
          own.gate);
}

void transfer(Archive& archive, Actuators& own) {
  archive(own.lags, own.drift, own.gains, own.offsets);
}

/// What a taped step integrates, and how.
struct SavedRule {
  Tape rate;
  Tape jacobians;
  double dt = 0;
  int rule = 0;
  int substeps = 0;
};

void transfer(Archive& archive, SavedRule& own) {
  archive(own.rate, own.jacobians, own.dt, own.rule, own.substeps);
  archive.expect(own.rule >= 0 && own.rule <= static_cast<int>(IntegrationRule::kRadau));
}

namespace {

struct SavedModel {
  SavedModel() = default;

  explicit SavedModel(const Model& whole) : shape(whole.shape()), equations(Equations::of(whole)) {
    if (equations.rates) {
      implicit_dt = whole.continuous_dynamics()->dt();
      substeps = whole.continuous_dynamics()->substeps();
      equations = Equations::of(*equations.rates);
    }
    for (const auto& parts : shape.quaternions)
      quaternions.emplace_back(parts.begin(), parts.end());
  }

  void transfer(Archive& archive) {
    int kind = equations.kind;
    archive(kind, shape.states, shape.controls, shape.noise_map_columns, shape.angles, quaternions);
    archive(equations.length, equations.dt, equations.a, equations.b);
    TapeModel::Tapes tapes = equations.tapes.value_or(TapeModel::Tapes());
    archive(tapes.step, tapes.jacobians, tapes.noise_map, tapes.noise_map_jacobian,
            tapes.parameters);
    archive.expect(kind >= Equations::kCar && kind <= Equations::kTaped);
    for (const auto& parts : quaternions) archive.expect(parts.size() == 4);
    equations.kind = static_cast<Equations::Kind>(kind);
    equations.tapes = tapes;
  }

  std::shared_ptr<Model> make() {
    for (const auto& q : quaternions) shape.quaternions.push_back({q[0], q[1], q[2], q[3]});
    std::optional<ContinuousDynamics> continuous;
    if (explicit_rule && equations.tapes) {
      const auto& [rate, jacobians, step, rule, count] = *explicit_rule;
      const auto rates = std::make_shared<TapeModel>(
          ModelShape{shape.states, shape.controls},
          TapeModel::Tapes{rate, jacobians, {}, {}, equations.tapes->parameters});
      continuous.emplace(rates, step, static_cast<IntegrationRule>(rule), count);
    }
    const std::shared_ptr<Model> plain = equations.make(shape, continuous ? &*continuous : nullptr);
    return substeps == 0 ? plain : std::make_shared<ImplicitModel>(plain, implicit_dt, substeps);
  }

  ModelShape shape;
  std::vector<std::vector<int>> quaternions;
  Equations equations;
  double implicit_dt = 0;
  int substeps = 0;  ///< of an ImplicitModel, whose rates the rest describes; else zero
  std::optional<SavedRule> explicit_rule;
};

struct Contents {
  SavedModel model;
  Cost cost;
  std::string noise;
  int horizon = 0;
  std::vector<double> u_min;
  std::vector<double> u_max;
  std::vector<Requirement> requirements;
  std::vector<double> du_max;
  int delay_steps = 0;
  ControllerSettings settings;
  std::string description;
  Sensors sensors;
  Actuators actuators;
  RegionCosts regions;
  std::vector<double> du_min;
  std::vector<int> delays;
  std::vector<Varying> varying;
  bool has_riccati_terminal_cost = false;
  bool has_steady_u_ref = false;

  void transfer(Archive& archive) {
    model.transfer(archive);
    archive(cost.quadratics, cost.limits, cost.obstacles, cost.tapes, cost.changes);
    archive(noise, horizon, u_min, u_max, requirements, du_max, delay_steps);
    SolverSettings& solver = settings.solver;
    archive(settings.kl_bound, settings.deadline, settings.adapt, solver.max_iterations,
            solver.tolerance, solver.noise_gradient, solver.margin, description);
    if (archive.version() >= 2) archive(sensors, actuators);
    if (archive.version() >= 3)
      archive(regions.limits, regions.polygons, du_min, delays, varying, model.implicit_dt,
              model.substeps);
    if (archive.version() >= 4)
      archive(has_riccati_terminal_cost, has_steady_u_ref, model.explicit_rule);
  }
};

bool is_flat(const Model& model) {
  const Equations& own = Equations::of(model);
  if (own.rates) return is_flat(*own.rates);
  return own.kind != Equations::kOwnCode && own.open.empty() && own.center.empty() &&
         !model.continuous_dynamics();
}

bool is_flat(const ControllerFile& file) {
  const Problem& problem = *file.problem;
  const System& system = problem.system();
  const System plain(system.shared_model(), system.shared_noise());
  // Python's description has the names and the step already.
  const bool keeps_labels =
      !file.description.empty() || (system.dt() == plain.dt() && system.names() == plain.names());
  const std::size_t regions = problem.cost().limits.size() + problem.cost().obstacles.size() +
                              problem.region_costs().limits.size() +
                              problem.region_costs().polygons.size();
  return is_flat(problem.model()) && keeps_labels && !system.correction() &&
         system.nominal_command().empty() && !system.has_late_sensors() &&
         !system.limits_commands() && !system.has_state_ranges() &&
         !problem.has_riccati_terminal_cost() && !problem.has_steady_u_ref() &&
         problem.probability_steps() == 0 && !has_online_margin(file.settings) &&
         regions == problem.cost_terms().size() &&
         problem.requirements().size() == problem.constraint_terms().size();
}

}  // namespace

std::optional<int> released_version_for(const ControllerFile& file) {
  if (!is_flat(file)) return std::nullopt;
  const Problem& problem = *file.problem;
  bool is_new = problem.requirements().size() > problem.constraints().size() ||
                !problem.region_costs().limits.empty() ||
                !problem.region_costs().polygons.empty() || !problem.varying().empty() ||
                Equations::of(problem.model()).rates;
  for (int j = 0; j < problem.controls(); ++j) {
    is_new = is_new || problem.du_min()[j] != -problem.du_max()[j] ||
             problem.delays()[j] != problem.delay_steps();
  }
  if (is_new) return 3;
  return problem.sensors().size() == 0 && Layout(loop_of(problem)).drives.empty() ? 1 : 2;
}

void write_flat_file(Archive& archive, const ControllerFile& file) {
  const Problem& problem = *file.problem;
  Contents{SavedModel(problem.model()),
           problem.cost(),
           encode_noise(problem.noise(), {}),
           problem.horizon(),
           problem.u_min(),
           problem.u_max(),
           problem.requirements(),
           problem.du_max(),
           problem.delay_steps(),
           file.settings,
           file.description,
           problem.sensors(),
           problem.actuators(),
           problem.region_costs(),
           problem.du_min(),
           problem.delays(),
           problem.varying()}
      .transfer(archive);
}

ControllerFile read_flat_file(Archive& archive) {
  Contents saved;
  saved.transfer(archive);
  archive.close();
  Problem problem = Problem(saved.model.make(), saved.cost, decode_noise(saved.noise).noise,
                            saved.horizon, saved.u_min, saved.u_max, {{}, {}, saved.delay_steps})
                        .with_rate_limits(saved.du_min, saved.du_max)
                        .with_region_costs(saved.regions)
                        .with_requirements(saved.requirements)
                        .with_actuators(saved.actuators)
                        .with_varying(saved.varying);
  if (archive.version() >= 3) problem = problem.with_delays(saved.delays);
  if (saved.has_riccati_terminal_cost) problem = problem.with_riccati_terminal_cost();
  if (saved.has_steady_u_ref) problem = problem.with_steady_u_ref();
  if (saved.sensors.size() > 0) problem = problem.with_sensors(saved.sensors);
  return {std::make_shared<Problem>(std::move(problem)), saved.settings, saved.description};
}

}  // namespace d3roc::detail
