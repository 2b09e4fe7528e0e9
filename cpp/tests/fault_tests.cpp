// Faults, derived costs and the check of stability, from C++ and from a saved controller. No step
// may allocate, least of all the first one of a fault.
#include <cmath>
#include <d3roc/d3roc.hpp>
#include <random>
#include <vector>

#include "allocations.hpp"
#include "check.hpp"

namespace {

using namespace d3roc;
using Vector = std::vector<double>;

std::shared_ptr<const Problem> through_a_file(const Problem& problem) {
  return decode_controller(encode_controller({std::make_shared<Problem>(problem), {}, {}})).problem;
}

// It reads its position twice, and its heading.
Problem differential_drive() {
  Cost cost;
  const Vector q = {10, 0, 0, 0, 10, 0, 0, 0, 1};
  cost.quadratics.push_back({q, {1, 0, 0, 1}, q});
  const auto noise = Noise::stationary(3, {4e-6, 0, 0, 0, 4e-6, 0, 0, 0, 4e-6});
  return Problem(std::make_shared<Unicycle>(0.1), cost, std::make_shared<Noise>(noise), 10,
                 {-2, -2}, {2, 2})
      .with_actuators({{}, {1.2e-3, 1.6e-3}})
      .with_sensors({{0, 1, 2, 1}, {}, {}, Vector(4, 0.01)})
      .with_riccati_terminal_cost()
      .with_steady_u_ref();
}

void a_robot_names_its_faults_and_survives() {
  Controller controller(through_a_file(differential_drive()), {0.1});
  Estimator estimator(controller.shared_problem());
  const Route route(controller.problem(), {{0, 1}, {0, 0, 100, 0}, {0.05}, 2});
  std::mt19937 random(0);
  Vector x(3);
  Vector next(3);
  Vector y(4);
  Vector sent(2);
  Observation observation;
  observation.measurement = y.data();
  observation.applied = sent.data();
  observation.route = &route;
  const long before = allocation_count();
  for (int t = 0; t < 600; ++t) {
    for (int i = 0; i < 4; ++i)
      y[i] = x[i == 3 ? 1 : i] + std::normal_distribution(0.0, 0.01)(random);
    if (t >= 100 && t < 120) y[0] = 0;
    if (t >= 150 && t < 230) y[3] += 0.5;
    if (t >= 250 && t < 260) y[2] = std::nan("");
    const Plan& plan = controller.step_from(observation);
    estimator.update(y.data(), sent.data());
    if (t == 99 || t == 599) check(plan.ok && !plan.faults.any(), "no fault without one");
    if (t == 100) check(plan.faults.of_sensor(0) == FaultKind::kOutlier, "an outlier");
    if (t == 119) check(plan.faults.of_sensor(0) == FaultKind::kStuck, "a stuck sensor");
    if (t == 119) check(estimator.faults().of_sensor(0) == FaultKind::kStuck, "by itself too");
    if (t == 229) check(plan.faults.of_sensor(3) == FaultKind::kContradiction, "a contradiction");
    if (t == 259) check(plan.faults.of_sensor(2) == FaultKind::kSilent, "a silent sensor");
    if (t == 399) check(plan.faults.of_control(0) == FaultKind::kNoEffect, "a held robot");
    if (t == 399) check(plan.faults.of_model() == FaultKind::kModelMismatch, "its model");
    if (t == 401) check(plan.u[0] < 0.75, "it does not race");
    std::copy_n(plan.u.data(), 2, sent.data());
    controller.problem().model().step(x.data(), sent.data(), next.data());
    if (t < 300 || t >= 400) x.swap(next);
  }
  check(allocation_count() == before, "no allocation during faults");
  check(std::abs(x[0] - 25) < 1 && std::abs(x[1]) < 0.03, "it ends on its path");
}

// x' = 2 x + u with unit weights has the cost-to-go 2 + sqrt(5), and a gain of the golden ratio.
void a_scalar_plant_has_its_closed_form() {
  Cost cost;
  cost.quadratics.push_back({{1}, {1}, {0.5}, {3}});
  const Problem problem(std::make_shared<Linear>(1, 1, Vector{2}, Vector{1}), cost,
                        std::make_shared<Noise>(Noise::stationary(1, {1e-6})), 1);
  const double x = 3;
  const double golden = (1 + std::sqrt(5.0)) / 2;
  Controller plain(through_a_file(problem), {});
  check(std::isnan(plain.closed_loop_radius()), "no radius before a plan");
  plain.step(&x);
  check(std::abs(plain.closed_loop_radius() - 4.0 / 3) < 1e-9, "an unstable loop");
  Controller derived(through_a_file(problem.with_riccati_terminal_cost().with_steady_u_ref()), {});
  const Plan& plan = derived.step(&x);
  check(std::abs(plan.gains[0] + golden) < 1e-9, "the LQR's gain");
  check(std::abs(plan.u[0] + 3) < 1e-9, "the steady command");
  check(std::abs(derived.closed_loop_radius() - (2 - golden)) < 1e-9, "a stable loop");
}

// An inverted pendulum by the Runge-Kutta rule, with a lag, a delay and a drift.
void a_saved_controller_steps_over_any_time() {
  Controller controller = load_controller(FIXTURES "/controller_v4.controller");
  check(controller.problem().model().continuous_dynamics() != nullptr, "the saved rates");
  Observation observation;
  double angle = 0.3;
  observation.measurement = &angle;
  bool is_ok = true;
  const long before = allocation_count();
  for (int t = 0; t < 50; ++t) {
    observation.elapsed = 0.3 + 0.4 * (t % 5);
    angle += 1e-3;
    is_ok = controller.step_from(observation).ok && is_ok;
  }
  check(is_ok && allocation_count() == before, "no allocation in parts of a step");
}

}  // namespace

int main() {
  a_robot_names_its_faults_and_survives();
  a_scalar_plant_has_its_closed_form();
  a_saved_controller_steps_over_any_time();
  return report_checks();
}
