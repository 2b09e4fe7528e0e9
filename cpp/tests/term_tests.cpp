// Functions and models of the user's own, data and margins that change, and files with sections.
#include <cmath>
#include <cstdio>
#include <d3roc/d3roc.hpp>
#include <random>
#include <stdexcept>

#include "allocations.hpp"
#include "check.hpp"

namespace {

using namespace d3roc;
using Vector = std::vector<double>;

template <class Call>
bool is_refused(Call call, const std::string& cause) {
  try {
    call();
  } catch (const std::invalid_argument& error) {
    return std::string(error.what()).find(cause) != std::string::npos;
  }
  return false;
}

std::shared_ptr<const Noise> white(int size, double variance) {
  Vector covariance(std::size_t{1} * size * size);
  for (int i = 0; i < size; ++i) covariance[i * (size + 1)] = variance;
  return std::make_shared<Noise>(Noise::stationary(size, covariance));
}

/// x + y - total, with no derivatives of its own.
class Sum final : public Function {
 public:
  explicit Sum(double total) : Function(1, {0, 1}, {{"total"}, {total}}) {}
  void evaluate(const Batch& batch) const override {
    for (int i = 0; i < batch.size(); ++i)
      batch.value(i, 0) = batch.input(i, 0) + batch.input(i, 1) - batch.parameters(i)[0];
  }
};

// One step of x' = x + u from zero towards (1, 1), at unit weights. Left alone it ends at 1/2.
Problem one_step(const Term& term) {
  const Vector unit = {1, 0, 0, 1};
  return Problem::for_system({std::make_shared<Linear>(2, 2, unit, unit), white(2, 1e-2)}, 1)
      .with_quadratic_costs({{unit, unit, unit, {1, 1}}})
      .with_terms({term});
}

// By symmetry both coordinates end at the s that minimises s^2 + (s - 1)^2 + the term.
void one_function_serves_in_every_role() {
  const auto end_of = [](const Term& term) {
    const double start[] = {0, 0};
    const auto problem = std::make_shared<Problem>(one_step(term));
    const std::vector<Plan> plans = solve(problem, {start}, {0, 0, 0});  // in the lanes
    const double single = solve(problem, {start}, {0})[0].x[2];
    return std::abs(plans[2].x[2] - single) < 1e-7 ? single : std::nan("");
  };
  const auto is_near = [](double a, double b) { return std::abs(a - b) < 1e-6; };
  const auto low = std::make_shared<Sum>(0.4);
  const auto high = std::make_shared<Sum>(3);
  check(is_near(end_of(Term::bound(low)), 0.2), "a bound binds");
  check(is_near(end_of(Term::bound(high)), 0.5), "a bound that is far does nothing");
  check(is_near(end_of(Term::equality(high)), 1.5), "an equality holds");
  check(is_near(end_of(Term::penalty(low, 3)), (1 + 3 * 0.4) / 8), "a penalty trades off");
  check(is_near(end_of(Term::penalty(high, 3)), 0.5), "a penalty has one side");
  check(is_near(end_of(Term::least_squares(high, 3)), (1 + 3 * 3.0) / 8), "least squares has two");
  const double margin = chance_margin(0.9, 0) * std::sqrt(2e-2);
  check(std::abs(end_of(Term::bound(low, 0.9)) - (0.4 - margin) / 2) < 1e-3,
        "a chance has a margin");
}

void own_kinds_are_saved_once_they_are_registered() {
  const auto save = [](std::shared_ptr<const Function> h) {
    return encode_controller({std::make_shared<Problem>(one_step(Term::bound(std::move(h)))), {}});
  };
  check(is_refused([&] { save(std::make_shared<Sum>(1)); }, "register_function"), "no tag");
  check(is_refused([] { make_function("test.sum", {}, {2, 2}); }, "'test.sum'"), "unknown kind");
  register_function("test.sum", [](FieldReader& fields, const ModelShape& /*shape*/) {
    return std::make_shared<Sum>(fields.number("total"));
  });
  check(is_refused([] { make_function("test.sum", {{"total", 1}, {"tottal", 1}}, {2, 2}); },
                   "'tottal'"),
        "a field that nothing reads");
  const ControllerFile file =
      decode_controller(save(make_function("test.sum", {{"total", 0.4}}, {2, 2})));
  const double start[] = {0, 0};
  check(std::abs(Controller(file.problem, {}).step(start).x[2] - 0.2) < 1e-5, "it is loaded");
}

void centres_and_margins_change_without_allocation() {
  constexpr int kHorizon = 20;
  const System system(std::make_shared<Unicycle>(0.1), white(3, 1e-5));
  const auto walker = make_function(
      "ball", {{"states", {0, 1}}, {"center", {9, 9}}, {"radius", 0.4}, {"name", "walker"}},
      system.model().shape());
  const Vector q = {1, 0, 0, 0, 1, 0, 0, 0, 0};
  const auto problem =
      std::make_shared<Problem>(Problem::for_system(system, kHorizon)
                                    .with_quadratic_costs({{q, {1, 0, 0, 1}, q, {4, 0, 0}}})
                                    .with_limits({-1, -2}, {1, 2})
                                    .with_terms({Term::bound(walker), Term::penalty(walker, 1)}));
  ControllerSettings settings{0.1};
  Controller controller(problem, settings);
  const std::size_t width = problem->parameters().size();
  Vector rows(width * (kHorizon + 1));
  Vector x = {0, 0, 0};
  double least_gap = 1;
  const long before = allocation_count();
  for (int step = 0; step < 80; ++step) {
    const auto walker_y = [&](int stage) { return -1 + 0.05 * (step + stage); };
    for (std::size_t at = 0; at < rows.size(); at += 3) {
      rows[at] = 2;
      rows[at + 1] = walker_y(static_cast<int>(at / width));
      rows[at + 2] = 0.4;
    }
    const double margin = step % 3;
    Observation observation;
    observation.x = x.data();
    observation.parameters = rows.data();
    observation.margins = step % 2 == 0 ? &margin : nullptr;
    settings.solver.margin = margin;
    controller.update(problem, settings);
    const Plan& plan = controller.step_from(observation);
    check(plan.ok && plan.probability.has_value() == (margin > 0), "each step has its margin");
    std::copy_n(&plan.x[3], 3, x.begin());
    least_gap = std::min(std::hypot(x[0] - 2, x[1] - walker_y(1)) - 0.4, least_gap);
  }
  std::printf("%ld allocations with a moving obstacle\n", allocation_count() - before);
  check(allocation_count() == before, "no allocation");
  check(least_gap > -1e-4 && least_gap < 0.05 && x[0] > 3, "it passes close by the walker");
}

/// A leaking tank with a measured inflow.
class Tank final : public ParametricModel {
 public:
  explicit Tank(double leak) : ParametricModel({1, 1}, {{"leak", "inflow"}, {leak, 0}}) {}
  void step_with(const double* x, const double* u, const double* p, double* next) const override {
    next[0] = (1 - p[0]) * x[0] + u[0] + p[1];
  }
};

void own_models_have_parameters() {
  const System system = System(std::make_shared<Tank>(0.3), white(1, 1e-8))
                            .with_sensors({{0}, {}, {}, {0.01}})
                            .with_varying({{"leak", 1e-5, 0.2}});
  Estimator filter = Estimator::for_system(system);
  std::mt19937 random(0);
  std::normal_distribution<double> normal;
  Vector readings;
  Vector parameters;
  const Vector commands(200);
  double level = 0;
  double leak = 0;
  for (std::size_t t = 0; t < commands.size(); ++t) {
    readings.push_back(level + 0.01 * normal(random));
    parameters.insert(parameters.end(), {0.3, normal(random)});
    leak = filter.update(&readings[t], commands.data(), &parameters[2 * t]).parameters[0];
    level = 0.9 * level + parameters.back();
  }
  check(std::abs(leak - 0.1) < 0.005, "the filter finds the leak");
  const std::vector<Belief> rows =
      filter.smooth_with({commands.size(), readings.data(), commands.data()}, parameters.data());
  check(std::abs(rows[100].parameters[0] - 0.1) < 0.005, "so does the smoother");
  check(is_refused([&] { filter.problem(); }, "made for a system"), "it has no problem");

  // With free commands, the first one cancels all that the step is told of.
  Controller controller(std::make_shared<Problem>(
                            Problem::for_system({std::make_shared<Tank>(0.3), white(1, 1e-8)}, 1)
                                .with_quadratic_costs({{{1}, {1e-9}, {1}}})),
                        {});
  const double x = 2;
  const double told[] = {0.5, 0.25, 0.5, 0.25};
  check(std::abs(controller.step({&x, nullptr, nullptr, nullptr, told}).u[0] + 1.25) < 1e-6,
        "a step gives them");
}

void a_system_is_saved_whole() {
  const System system = System(std::make_shared<Car>(0.3, 0.1), white(4, 1e-5))
                            .with_varying({{"length", 1e-3, 0.05}})
                            .with_nominal_command({0.5, 0})
                            .with_dt(0.1)
                            .with_names({"x", "y", "yaw", "v", "a", "steer"});
  const auto problem = std::make_shared<Problem>(Problem::for_system(system, 5));
  const ControllerFile file = decode_controller(encode_controller({problem, {}}));
  const System& loaded = file.problem->system();
  check(loaded.dt() == 0.1 && loaded.names() == system.names() &&
            loaded.nominal_command() == system.nominal_command() &&
            loaded.model().step_parameters().names == std::vector<std::string>{"length"},
        "its labels, its command and its parameters");
}

}  // namespace

int main() {
  one_function_serves_in_every_role();
  own_kinds_are_saved_once_they_are_registered();
  centres_and_margins_change_without_allocation();
  own_models_have_parameters();
  a_system_is_saved_whole();
  return report_checks();
}
