// docs/file-formats.md describes the layout. Each `transfer` both reads and writes.
#include "d3roc/controller_file.hpp"

#include <algorithm>
#include <stdexcept>

#include "boundary/layout.hpp"
#include "d3roc/noise_file.hpp"
#include "support/archive.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace detail {

void transfer(Archive& archive, Instruction& step) {
  int operation = static_cast<int>(step.operation);
  archive(operation, step.target, step.first, step.second, step.constant);
  archive.expect(operation >= 0 && operation <= static_cast<int>(Operation::kLookUp));
  step.operation = static_cast<Operation>(operation);
}

void transfer(Archive& archive, Tape& tape) {
  std::vector<Instruction> steps = tape.instructions();
  std::vector<int> inputs = tape.input_sizes();
  std::vector<int> outputs = tape.output_sizes();
  std::vector<double> table = tape.table();
  archive(steps, inputs, outputs, table);
  // No tape needs more registers than it has instructions.
  if (archive.is_reading())
    tape = Tape(steps, static_cast<int>(steps.size()), inputs, outputs, table);
}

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

}  // namespace detail

namespace {

constexpr detail::FileKind kControllerFile = {"D3ROCCT\n", 4, "controller"};

struct SavedModel {
  enum Kind : std::uint8_t { kCar, kUnicycle, kLinear, kTaped };

  SavedModel() = default;

  explicit SavedModel(const Model& whole) : shape(whole.shape()) {
    const auto* implicit = dynamic_cast<const ImplicitModel*>(&whole);
    const Model& model = implicit ? *implicit->rates() : whole;
    implicit_dt = implicit ? implicit->dt() : 0;
    substeps = implicit ? implicit->substeps() : 0;
    for (const auto& parts : shape.quaternions)
      quaternions.emplace_back(parts.begin(), parts.end());
    if (const auto* car = dynamic_cast<const Car*>(&model)) {
      length = car->length();
      dt = car->dt();
    } else if (const auto* unicycle = dynamic_cast<const Unicycle*>(&model)) {
      kind = kUnicycle;
      dt = unicycle->dt();
    } else if (const auto* linear = dynamic_cast<const Linear*>(&model)) {
      kind = kLinear;
      a = linear->a();
      b = linear->b();
    } else {
      const auto* taped = dynamic_cast<const TapeModel*>(&model);
      detail::require(taped != nullptr, "a model that is the user's own code cannot be saved");
      kind = kTaped;
      tapes = taped->tapes();
    }
    if (const ContinuousDynamics* continuous = model.continuous_dynamics()) {
      const auto* rates = dynamic_cast<const TapeModel*>(continuous->rates().get());
      detail::require(rates != nullptr, "rates that are the user's own code cannot be saved");
      explicit_rule = {rates->tapes().step, rates->tapes().jacobians, continuous->dt(),
                       static_cast<int>(continuous->rule()), continuous->substeps()};
    }
  }

  void transfer(detail::Archive& archive) {
    archive(kind, shape.states, shape.controls, shape.noise_map_columns, shape.angles, quaternions);
    archive(length, dt, a, b);
    archive(tapes.step, tapes.jacobians, tapes.noise_map, tapes.noise_map_jacobian,
            tapes.parameters);
    archive.expect(kind >= kCar && kind <= kTaped);
    for (const auto& parts : quaternions) archive.expect(parts.size() == 4);
  }

  std::shared_ptr<Model> make() {
    if (substeps == 0) return make_plain();
    return std::make_shared<ImplicitModel>(make_plain(), implicit_dt, substeps);
  }

  std::shared_ptr<Model> make_plain() {
    if (kind == kCar) return std::make_shared<Car>(length, dt, shape.noise_map_columns > 0);
    if (kind == kUnicycle) return std::make_shared<Unicycle>(dt);
    if (kind == kLinear) return std::make_shared<Linear>(shape.states, shape.controls, a, b);
    for (const auto& q : quaternions) shape.quaternions.push_back({q[0], q[1], q[2], q[3]});
    const auto taped = std::make_shared<TapeModel>(shape, tapes);
    if (!explicit_rule) return taped;
    const auto& [rate, jacobians, step, rule, count] = *explicit_rule;
    const auto rates =
        std::make_shared<TapeModel>(ModelShape{shape.states, shape.controls},
                                    TapeModel::Tapes{rate, jacobians, {}, {}, tapes.parameters});
    return taped->with_continuous_dynamics(
        {rates, step, static_cast<IntegrationRule>(rule), count});
  }

  int kind = kCar;
  ModelShape shape;
  std::vector<std::vector<int>> quaternions;
  double length = 0;
  double dt = 0;
  std::vector<double> a;
  std::vector<double> b;
  TapeModel::Tapes tapes;
  double implicit_dt = 0;
  int substeps = 0;  ///< of an ImplicitModel, whose rates the rest describes; else zero
  std::optional<detail::SavedRule> explicit_rule;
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

  void transfer(detail::Archive& archive) {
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

// What earlier releases can read is written for them.
int oldest_version_for(const Problem& problem) {
  const Model& model = problem.model();
  if (problem.has_riccati_terminal_cost() || problem.has_steady_u_ref() ||
      (dynamic_cast<const TapeModel*>(&model) && model.continuous_dynamics()))
    return 4;
  bool is_new = problem.requirements().size() > problem.constraints().size() ||
                !problem.region_costs().limits.empty() ||
                !problem.region_costs().polygons.empty() || !problem.varying().empty() ||
                dynamic_cast<const ImplicitModel*>(&model);
  for (int j = 0; j < problem.controls(); ++j) {
    is_new = is_new || problem.du_min()[j] != -problem.du_max()[j] ||
             problem.delays()[j] != problem.delay_steps();
  }
  if (is_new) return 3;
  return problem.sensors().size() == 0 && detail::Layout(problem).drives.empty() ? 1 : 2;
}

}  // namespace

std::string encode_controller(const ControllerFile& file) {
  detail::require(file.problem != nullptr, "the problem must not be null");
  const Problem& problem = *file.problem;
  auto archive = detail::Archive::to_write(kControllerFile, oldest_version_for(problem));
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
           problem.varying(),
           problem.has_riccati_terminal_cost(),
           problem.has_steady_u_ref()}
      .transfer(archive);
  return archive.close();
}

ControllerFile decode_controller(const std::string& bytes) {
  auto archive = detail::Archive::to_read(kControllerFile, bytes);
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

Controller load_controller(const std::string& path) {
  try {
    const ControllerFile file = decode_controller(detail::read_file(kControllerFile, path));
    return {file.problem, file.settings};
  } catch (const std::invalid_argument& error) {
    throw std::invalid_argument(path + ": " + error.what());
  }
}

}  // namespace d3roc
