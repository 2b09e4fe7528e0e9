// Saved controllers with memory, chance constraints, a rate limit and a delay. That of version 2
// has a sensor, a lag and a drift too. That of version 3 has shapes, an equality, an implicit model
// and a varying parameter. That of version 4 has derived costs and continuous dynamics. That of
// version 5 has sections, and functions of every kind.
#include <cmath>
#include <cstdio>
#include <d3roc/d3roc.hpp>
#include <fstream>
#include <optional>
#include <random>
#include <sstream>
#include <stdexcept>

#include "allocations.hpp"

namespace {

// Its sensor, if it has one, reads the first state.
d3roc::Observation observe(const d3roc::Problem& problem, const double* x) {
  d3roc::Observation observation;
  (problem.sensors().size() > 0 ? observation.measurement : observation.x) = x;
  return observation;
}

bool steps_without_allocating(const char* fixture) {
  d3roc::Controller controller = d3roc::load_controller(fixture);
  const bool has_sensor = controller.problem().sensors().size() > 0;
  std::optional<d3roc::Estimator> estimator;
  if (has_sensor) estimator.emplace(controller.shared_problem());
  std::vector<double> x = {-1, 0};
  std::mt19937 random(0);
  bool is_ok = true;
  const long before = allocation_count();
  for (int t = 0; t < 200; ++t) {
    if (has_sensor && t % 2 == 1) x[0] = std::nan("");
    if (has_sensor && t == 100) x[0] += 50;
    const d3roc::Plan& plan = controller.step_from(observe(controller.problem(), x.data()));
    is_ok = is_ok && plan.ok;
    if (has_sensor) estimator->update(x.data(), plan.u.data());
    if (has_sensor && t == 100) is_ok = is_ok && plan.belief.readings[0].is_rejected;
    for (int i = 0; i < 2; ++i) x[i] = plan.x[2 + i] + std::normal_distribution(0.0, 0.01)(random);
  }
  std::printf("%ld allocations in 200 steps\n", allocation_count() - before);
  return is_ok && allocation_count() == before;
}

// Its sensors read both states, which are the coordinates of the path.
bool follows_a_path_without_allocating() {
  d3roc::Controller controller = d3roc::load_controller(FIXTURES "/controller_v3.controller");
  const d3roc::Route route(controller.problem(), {{0, 1}, {-1, 0, 0.5, 0, 1.5, 0.5}, {0.05}});
  d3roc::Estimator estimator(controller.shared_problem());
  std::vector<double> x = {-1, 0};
  d3roc::Observation observation = observe(controller.problem(), x.data());
  observation.route = &route;
  bool is_ok = true;
  const long before = allocation_count();
  for (int t = 0; t < 100; ++t) {
    const int steps = 1 + t % 2;
    const d3roc::Plan& plan = controller.step_from(observation);
    estimator.update_after(observation.elapsed, x.data(), plan.u.data());
    is_ok = is_ok && plan.ok;
    for (int i = 0; i < 2; ++i) x[i] = plan.x[2 * steps + i];
    observation.elapsed = 0.99 * steps;
  }
  std::printf("%ld allocations on a path\n", allocation_count() - before);
  return is_ok && allocation_count() == before && std::hypot(x[0] - 1.5, x[1] - 0.5) < 0.15;
}

// So that a change gets past the checksum, as one made on purpose would.
void seal(std::string& bytes) {
  std::uint32_t sum = ~0U;
  for (std::size_t i = 0; i + 4 < bytes.size(); ++i) {
    sum ^= static_cast<unsigned char>(bytes[i]);
    for (int bit = 0; bit < 8; ++bit) sum = (sum >> 1) ^ (0xEDB88320 * (sum & 1));
  }
  for (int i = 0; i < 4; ++i) bytes[bytes.size() - 4 + i] = static_cast<char>(~sum >> 8 * i);
}

// The sanitizers are the judges. Both outcomes must occur, or the test reaches nothing.
bool survives_mutations(const char* fixture) {
  std::stringstream file;
  file << std::ifstream(fixture, std::ios::binary).rdbuf();
  std::mt19937 random(0);
  int stepped = 0;
  int refused = 0;
  for (int round = 0; round < 2000; ++round) {
    std::string bytes = file.str();
    for (int change = 0; change <= round % 3; ++change) {
      const unsigned values[] = {0, 1, 2, 0x7F, 0x80, 0xFF, static_cast<unsigned>(random())};
      bytes[random() % bytes.size()] = static_cast<char>(values[random() % 7]);
    }
    seal(bytes);
    try {
      d3roc::ControllerFile saved = d3roc::decode_controller(bytes);
      if (saved.problem->horizon() > 300) continue;  // valid, but slow
      saved.settings.solver.max_iterations = 1;
      const std::vector<double> x(saved.problem->states() + saved.problem->sensors().size(), -0.5);
      d3roc::Controller(saved.problem, saved.settings).step_from(observe(*saved.problem, x.data()));
      ++stepped;
    } catch (const std::invalid_argument&) {
      ++refused;
    }
  }
  std::printf("of the changed files, %d stepped and %d were refused\n", stepped, refused);
  return stepped > 100 && refused > 100;
}

}  // namespace

int main() {
  for (const char* fixture :
       {FIXTURES "/controller_v1.controller", FIXTURES "/controller_v2.controller"}) {
    if (!steps_without_allocating(fixture) || !survives_mutations(fixture)) return 1;
  }
  return follows_a_path_without_allocating() &&
                 survives_mutations(FIXTURES "/controller_v3.controller") &&
                 survives_mutations(FIXTURES "/controller_v4.controller") &&
                 survives_mutations(FIXTURES "/controller_v5.controller")
             ? 0
             : 1;
}
