// Headings on a route, and point obstacles that are new at every step.
#include <algorithm>
#include <cmath>
#include <d3roc/d3roc.hpp>
#include <random>

#include "allocations.hpp"
#include "check.hpp"

namespace {

using namespace d3roc;
using Vector = std::vector<double>;

constexpr int kPoints = 10000;

// A pillar of radius 0.3 on the path, between two walls.
void scan(std::mt19937& random, Vector& points) {
  std::uniform_real_distribution<double> share(0, 1);
  for (std::size_t i = 0; i < kPoints; ++i) {
    const double own = share(random);
    points[2 * i] = i % 4 < 2 ? 2 + 0.3 * std::cos(6.3 * own) : 6 * own - 1;
    points[2 * i + 1] = i % 4 < 2 ? 0.3 * std::sin(6.3 * own) : i % 4 == 2 ? 1.5 : -0.7;
  }
}

void it_passes_new_points_and_turns_at_the_end_without_allocating() {
  const auto model = std::make_shared<Unicycle>(0.1);
  const auto noise =
      std::make_shared<Noise>(Noise::stationary(3, {1e-6, 0, 0, 0, 1e-6, 0, 0, 0, 1e-6}));
  const Vector weights = {10, 0, 0, 0, 10, 0, 0, 0, 1};
  const Fields fields = {{"states", {0, 1, 2}},
                         {"radius", 0.05},
                         {"capacity", kPoints},
                         {"footprint", {0.1, 0, 0.25, -0.1, 0, 0.25}}};
  const auto problem = std::make_shared<Problem>(
      Problem::for_system({model, noise}, 20)
          .with_quadratic_costs({{weights, {1, 0, 0, 1}, weights}})
          .with_limits({-0.5, -1.5}, {1, 1.5})
          .with_terms({Term::bound(make_function("points", fields, model->shape()), 0.95)}));
  const Route route = Route::with_headings(*problem, {{0, 1}, {0, 0, 4, 0}, {0.05}, 2}, {0, 2});
  Controller controller(problem, {0.1});
  std::mt19937 random(0);
  Vector points(std::size_t{2} * kPoints);
  Vector x(3);
  Vector next(3);
  Observation observation;
  observation.route = &route;
  observation.points = points.data();
  observation.point_count = kPoints;
  double least = 1e9;
  bool is_ok = true;
  const long before = allocation_count();
  for (int t = 0; t < 160; ++t) {
    scan(random, points);
    observation.x = x.data();
    const Plan& plan = controller.step_from(observation);
    is_ok = is_ok && plan.ok;
    model->step(x.data(), plan.u.data(), next.data());
    x.swap(next);
    least = std::min(std::hypot(x[0] - 2, x[1]), least);
  }
  check(allocation_count() == before, "steps with new points allocate nothing");
  check(is_ok && least > 0.3 + 0.25, "it keeps clear of the pillar");
  check(std::hypot(x[0] - 4, x[1]) < 0.1 && std::abs(x[2] - 2) < 0.05, "it ends at the last pose");
}

}  // namespace

int main() {
  it_passes_new_points_and_turns_at_the_end_without_allocating();
  return report_checks();
}
