// Late readings and limited actuators, from C++ and through a saved controller.
#include <cmath>
#include <d3roc/d3roc.hpp>
#include <random>
#include <stdexcept>
#include <vector>

#include "allocations.hpp"
#include "check.hpp"

namespace {

using namespace d3roc;
using Vector = std::vector<double>;

System differential_drive() {
  const auto noise = Noise::stationary(3, {4e-6, 0, 0, 0, 4e-6, 0, 0, 0, 4e-6});
  return System(std::make_shared<Unicycle>(0.1), std::make_shared<Noise>(noise))
      .with_actuators({{}, {1.2e-3, 1.6e-3}})
      .with_sensors({{0, 1, 2}, {}, {}, Vector(3, 0.01)});
}

void a_robot_follows_its_path_on_late_fixes() {
  const System system = differential_drive()
                            .with_latency({4, 4, 0}, {8, 8, 0})
                            .with_saturation({-1, -1}, {1, 1})
                            .with_rate_limits({0.1, 0.3});
  const Vector q = {10, 0, 0, 0, 10, 0, 0, 0, 1};
  const Problem problem =
      Problem::for_system(system, 20).with_quadratic_costs({{q, {1, 0, 0, 1}, q}});
  const std::string file = encode_controller({std::make_shared<Problem>(problem), {}, {}});
  Controller controller(decode_controller(file).problem, {0.1});
  const Route route(controller.problem(), {{0, 1}, {0, 0, 100, 0}, {0.05}, 2});
  std::mt19937 random(0);
  std::vector<Vector> states(401, {0, 0.3, 0});
  Vector y(3);
  Vector ages(3);
  Vector sigmas(3);
  Vector sent(2);
  Observation observation;
  observation.measurement = y.data();
  observation.latencies = ages.data();
  observation.sigmas = sigmas.data();
  observation.route = &route;
  bool keeps_limits = true;
  const long before = allocation_count();
  for (int t = 0; t < 400; ++t) {
    for (int i = 0; i < 3; ++i) {
      const int age = i < 2 ? 2 + t % 7 : 0;
      ages[i] = age;
      sigmas[i] = i < 2 && t % 10 == 0 ? 0.5 : 0.01;
      y[i] = states[std::max(t - age, 0)][i] + std::normal_distribution(0.0, sigmas[i])(random);
    }
    y[0] += t >= 200 ? 2 : 0;
    const Plan& plan = controller.step_from(observation);
    if (t == 199 || t == 399) check(plan.ok && !plan.faults.any(), "no fault without one");
    if (t == 199)
      check(std::abs(plan.x[0] - states[t][0]) < 0.03, "the estimate is of the present");
    if (t == 399) check(std::abs(plan.x[0] - states[t][0] - 2) < 0.03, "it follows a late jump");
    keeps_limits = keeps_limits && std::abs(plan.u[0] - sent[0]) <= 0.1 + 1e-9 && plan.u[0] <= 1;
    std::copy_n(plan.u.data(), 2, sent.data());
    system.model().step(states[t].data(), sent.data(), states[t + 1].data());
  }
  check(allocation_count() == before, "no allocation");
  check(keeps_limits, "the actuators' limits");
  check(std::abs(states.back()[1]) < 0.03, "it ends on its path");
}

void a_late_reading_needs_room() {
  Estimator estimator = Estimator::for_system(differential_drive());
  const Vector y(3);
  const Vector ages = {1, 0, 0};
  Observation observation;
  observation.measurement = y.data();
  observation.latencies = ages.data();
  bool is_refused = false;
  try {
    estimator.update_from(observation);
  } catch (const std::invalid_argument&) {
    is_refused = true;
  }
  check(is_refused, "a late reading with no room");
}

}  // namespace

int main() {
  a_robot_follows_its_path_on_late_fixes();
  a_late_reading_needs_room();
  return report_checks();
}
