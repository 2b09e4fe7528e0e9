// A correction from C++, and through a saved controller.
#include <cmath>
#include <d3roc/d3roc.hpp>
#include <stdexcept>
#include <vector>

#include "allocations.hpp"
#include "check.hpp"

namespace {

using namespace d3roc;
using Shape = Correction::Shape;

constexpr double kDrag = 0.5;

System car_with_drag() {
  auto drag = std::make_shared<Correction>();
  drag->add_term(0, -kDrag, {{3, Shape::kSignedSquare, 0, 1}});
  drag->add_term(3, -0.01, {{3, Shape::kLinear, 0, 1}, {5, Shape::kLinear, 0, 1}});
  drag->add_range({3, -1, 2.5, 1});
  drag->set_extra_variances({0, 0, 1e-4, 1e-4, 1e-4, 1e-2});
  std::vector<double> covariance(16);
  for (int i = 0; i < 4; ++i) covariance[i * 5] = 1e-6;
  return System(std::make_shared<Car>(0.3, 0.1, true),
                std::make_shared<Noise>(Noise::stationary(4, covariance)))
      .with_sensors({{0, 1, 2, 3}, {}, {}, std::vector<double>(4, 0.01)})
      .with_correction(drag);
}

void a_car_holds_its_speed_against_the_drag() {
  const std::vector<double> q = {0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 10};
  const Problem problem = Problem::for_system(car_with_drag(), 15)
                              .with_quadratic_costs({{q, {1e-3, 0, 0, 1}, q, {0, 0, 0, 2}}});
  const std::string file = encode_controller({std::make_shared<Problem>(problem), {}, {}});
  Controller controller(decode_controller(file).problem, {0.1});
  double state[] = {0, 0, 0, 4};  // beyond the range
  double push = 0;
  Observation observation;
  observation.measurement = state;
  const long before = allocation_count();
  for (int t = 0; t < 60; ++t) {
    push = controller.step_from(observation).u[0];
    state[0] += 0.1 * state[3];
    state[3] += 0.1 * (push - kDrag * state[3] * state[3]);
  }
  check(allocation_count() == before, "a step with a correction allocates nothing");
  check(std::abs(state[3] - 2) < 0.01 && std::abs(push - 4 * kDrag) < 0.02,
        "the command makes up for the drag");
}

template <class Call>
bool is_refused(Call call) {
  try {
    call();
  } catch (const std::invalid_argument&) {
    return true;
  }
  return false;
}

void what_does_not_fit_is_refused() {
  auto own = std::make_shared<Correction>();
  check(is_refused([&] { own->add_term(0, 1, {{0, Shape::kSign, 0, 0}}); }), "a width of zero");
  check(is_refused([&] { own->add_range({0, 1, -1, 1}); }), "a range that is upside down");
  own->add_term(6, 1, {});
  check(is_refused([&] { car_with_drag().with_correction(own); }), "a target that it lacks");
}

}  // namespace

int main() {
  a_car_holds_its_speed_against_the_drag();
  what_does_not_fit_is_refused();
  return report_checks();
}
