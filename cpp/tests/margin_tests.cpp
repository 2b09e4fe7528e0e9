// The online margin, from C++ and through a saved file. No step may allocate.
#include <cmath>
#include <d3roc/d3roc.hpp>
#include <random>

#include "allocations.hpp"
#include "check.hpp"

namespace {

using namespace d3roc;
using Vector = std::vector<double>;

constexpr double kWidth = 0.05;
constexpr double kProbability = 0.99;

/// A position y and a speed v, each moved by its command. The speed shakes it sideways.
class Runner final : public Model {
 public:
  Runner() : Model({2, 2, 1}) {}
  void step(const double* x, const double* u, double* next) const override {
    for (int i = 0; i < 2; ++i) next[i] = x[i] + u[i];
  }
  void noise_map(const double* x, const double* /*u*/, double* g) const override {
    g[0] = x[1];
    g[1] = 0;
  }
};

Problem in_a_lane(std::shared_ptr<const Model> model, const Vector& goal) {
  const int size = model->noise_size();
  Vector covariance(std::size_t{1} * size * size);
  covariance[0] = 1e-4;
  const auto lane =
      make_function("norm_limit", {{"inputs", 0}, {"center", 0}, {"limit", kWidth}, {"name", ""}},
                    model->shape());
  const Vector unit = {1, 0, 0, 1};
  const auto noise = std::make_shared<Noise>(Noise::stationary(size, covariance));
  return Problem::for_system({std::move(model), noise}, 6)
      .with_quadratic_costs({{unit, {1e-3, 0, 0, 1}, unit, goal}})
      .with_terms({Term::bound(lane, kProbability)});
}

Problem beside_a_wall() {
  const Vector unit = {1, 0, 0, 1};
  return in_a_lane(std::make_shared<Linear>(2, 2, unit, unit), {1, 0});
}

ControllerSettings online(double kl_bound) {
  ControllerSettings settings{kl_bound};
  settings.solver.margin = kOnlineMargin;
  return settings;
}

struct Drive {
  int breaches = 0;
  double speed = 0;  ///< at the end
  long allocations = 0;
};

constexpr int kSteps = 1000;

// The noise is `scale` times the fitted one.
Drive drive(Controller& controller, double scale) {
  const Model& model = controller.problem().model();
  std::mt19937 random(0);
  std::normal_distribution noise(0.0, 0.01 * scale);
  Vector x = {0, 1};
  Vector next(2);
  Observation observation;
  (controller.problem().sensors().size() > 0 ? observation.measurement : observation.x) = x.data();
  Drive result;
  const long before = allocation_count();
  for (int t = 0; t < kSteps; ++t) {
    model.step(x.data(), controller.step_from(observation).u.data(), next.data());
    x[0] = next[0] + noise(random) * (model.shape().noise_map_columns > 0 ? x[1] : 1);
    x[1] = next[1];
    result.breaches += x[0] > kWidth + 1e-5 ? 1 : 0;
  }
  result.allocations = allocation_count() - before;
  result.speed = x[1];
  return result;
}

void a_saved_controller_keeps_its_probability() {
  for (const double kl_bound : {0.0, 0.5}) {
    const ControllerFile file = decode_controller(
        encode_controller({std::make_shared<Problem>(beside_a_wall()), online(kl_bound)}));
    Controller controller(file.problem, file.settings);
    const Drive storm = drive(controller, 1.8);
    check(storm.breaches <= (1 - kProbability) * kSteps, "the asked rate in a storm");
    check(storm.breaches <= controller.breach_bound(), "the bound");
    check(storm.allocations == 0, "no allocation with the online margin");
  }
}

void a_fixed_margin_shows_that_it_is_too_narrow() {
  Controller controller(std::make_shared<Problem>(beside_a_wall()), {});
  drive(controller, 1);
  check(controller.constraint_with_narrow_margin() == -1, "silence in the calm");
  check(drive(controller, 2).allocations == 0, "no allocation with a fixed margin");
  check(controller.constraint_with_narrow_margin() == 0, "the alarm in a storm");
}

void a_run_shares_its_risk_among_the_steps() {
  const Problem problem = beside_a_wall().with_probability_steps(100);
  check(std::abs(problem.step_probability(0) - 0.99995) < 1e-12, "Boole's bound, for two sides");
  const double x[] = {0, 0};
  Controller controller(std::make_shared<Problem>(problem), {});
  check(std::abs(controller.step(x).margins[0] - 3.8906) < 1e-3, "the Gaussian quantile");
}

void a_runner_slows_down() {
  const Problem exact = in_a_lane(std::make_shared<Runner>(), {0.01, 4});
  for (const Problem& problem : {exact, exact.with_sensors({{0, 1}, {}, {}, {1e-4, 1e-4}})}) {
    Controller controller(std::make_shared<Problem>(problem), online(0));
    const Drive run = drive(controller, 1);
    check(run.speed > 1 && run.speed < 2.5, "near the 2.15 at which the Gaussian margin fits");
    check(run.allocations == 0, "no allocation with the margins' gradient");
  }
}

}  // namespace

int main() {
  a_saved_controller_keeps_its_probability();
  a_fixed_margin_shows_that_it_is_too_narrow();
  a_run_shares_its_risk_among_the_steps();
  a_runner_slows_down();
  return report_checks();
}
