// What Python cannot see: allocations, and memory errors under the sanitizers.
#include <cmath>
#include <cstdio>
#include <d3roc/d3roc.hpp>
#include <random>
#include <stdexcept>
#include <thread>

#include "allocations.hpp"

namespace {

using namespace d3roc;
using Vector = std::vector<double>;

int passed = 0;
int failed = 0;

void check(bool condition, const std::string& what) {
  ++(condition ? passed : failed);
  if (!condition) std::printf("FAILED on %s: %s\n", instruction_set().c_str(), what.c_str());
}

Vector diagonal(int rows, int columns, double value) {
  Vector matrix(rows * columns);
  for (int i = 0; i < rows; ++i) matrix[i * columns + i % columns] = value;
  return matrix;
}

Vector normal(std::size_t count, unsigned seed) {
  std::mt19937 random(seed);
  Vector values(count);
  for (double& value : values) value = std::normal_distribution<double>()(random);
  return values;
}

class Pendulum final : public Model {
 public:
  Pendulum() : Model({2, 1, 1, {0}}) {}
  void step(const double* x, const double* u, double* next) const override {
    next[0] = x[0] + 0.1 * x[1];
    next[1] = x[1] + 0.1 * (u[0] + std::sin(x[0]));
  }
  void noise_map(const double* x, const double* /*u*/, double* g) const override {
    g[0] = 0;
    g[1] = std::cos(x[0]);
  }
};

// x' = x + u.
std::shared_ptr<Model> taped_integrator() {
  using O = Operation;
  const Tape step(
      {{O::kInput, 0, 0, 0}, {O::kInput, 1, 1, 0}, {O::kAdd, 0, 0, 1}, {O::kOutput, 0, 0, 0}}, 2,
      {1, 1}, {1});
  const Tape jacobians({{O::kConst, 0, 0, 0, 1}, {O::kOutput, 0, 0, 0}, {O::kOutput, 1, 0, 0}}, 1,
                       {1, 1}, {1, 1});
  return std::make_shared<TapeModel>(ModelShape{1, 1}, TapeModel::Tapes{step, jacobians, {}, {}});
}

std::shared_ptr<Noise> bumpy_noise(int size, int inputs) {
  NoiseChannel channel;
  for (int i = 0; i < inputs; ++i) channel.inputs.push_back(i);
  channel.periodic.resize(inputs);
  channel.link = Link::kLog;
  const int centers = inputs > 0 ? 5 : 0;
  channel.spread = {-7,
                    0.5,
                    Vector(inputs, 1),
                    normal(centers * inputs, 0),
                    normal(centers, 1),
                    Vector(2 * centers, 0.05)};
  return std::make_shared<Noise>(std::vector(size, channel), diagonal(size, size, 1),
                                 NoiseLabels{});
}

std::shared_ptr<Problem> make_problem(const std::shared_ptr<Model>& model,
                                      std::shared_ptr<Noise> noise) {
  const int n = model->shape().states;
  const int m = model->shape().controls;
  if (!noise) noise = bumpy_noise(model->noise_size(), 0);
  Cost cost;
  cost.quadratics.push_back({diagonal(n, n, 1), diagonal(m, m, 0.1), diagonal(n, n, 2)});
  cost.limits.push_back({0, -1, 0.8, 10});
  cost.obstacles.push_back({{0}, {0.9}, 0.05, 10});
  return std::make_shared<Problem>(model, cost, noise, 8, Vector(m, -0.5), Vector(m, 0.5));
}

std::shared_ptr<Model> linear(int n, int m) {
  return std::make_shared<Linear>(n, m, diagonal(n, n, 0.95), diagonal(n, m, 0.1));
}

void steps_allocate_nothing() {
  const auto car = std::make_shared<Car>(0.3, 0.1);
  const std::pair<const char*, std::shared_ptr<Problem>> problems[] = {
      {"car, curve", make_problem(car, bumpy_noise(4, 1))},
      {"car, direct GP", make_problem(car, bumpy_noise(4, 3))},
      {"car, saved model", make_problem(std::make_shared<Car>(0.3, 0.1, true),
                                        load_noise(FIXTURES "/noise_v1.d3roc").noise)},
      {"unicycle, surface", make_problem(std::make_shared<Unicycle>(0.1), bumpy_noise(3, 2))},
      {"4 states, 1 control", make_problem(linear(4, 1), nullptr)},
      {"30 states", make_problem(linear(30, 8), nullptr)},
      {"user's model", make_problem(std::make_shared<Pendulum>(), nullptr)},
      {"tape", make_problem(taped_integrator(), nullptr)},
  };
  for (const auto& [name, problem] : problems) {
    const long at_start = allocation_count();
    Controller controller(problem, {2.0, 1e3});
    const int n = problem->states();
    Vector x(n, 1);
    const Vector overflowing(n, 1e200);
    const Vector reference(9 * n, 0.1);
    bool as_expected = true;
    const long before = allocation_count();
    for (int t = 0; t < 5; ++t) {
      const Plan& plan = controller.step(x.data(), t % 2 == 0 ? nullptr : reference.data());
      as_expected = as_expected && plan.ok && plan.theta > 0;
      for (int i = 0; i < n; ++i) x[i] = plan.x[n + i] + 0.01;
    }
    as_expected = as_expected && !controller.step(overflowing.data()).ok;
    const long during = allocation_count() - before;
    check(before > at_start, "the counter sees set-up");
    check(during == 0, std::string(name) + ": " + std::to_string(during) + " allocations");
    check(as_expected, std::string(name) + ": plans");
  }
}

void one_stage_has_its_closed_form() {
  Cost cost;
  cost.quadratics.push_back({{0}, {1}, {2}});
  const auto noise = std::make_shared<Noise>(Noise::stationary(1, {0.1}));
  const auto problem = std::make_shared<Problem>(taped_integrator(), cost, noise, 1);
  const double x = 1;
  for (const Plan& plan : solve(problem, {&x}, Vector(70, 3.0), {}, 2)) {
    const double tilted = 2 / (1 - 3.0 * 0.2);
    const double risk = 0.5 * tilted / (1 + tilted) - std::log(1 - 3.0 * 0.2) / 6;
    if (std::abs(plan.risk - risk) > 1e-13) return check(false, "the closed form");
  }
  check(true, "the closed form");
}

void a_shared_controller_refuses_and_survives() {
  Controller controller(make_problem(linear(4, 1), nullptr), {1.0});
  const Vector x(4, 1);
  std::atomic<int> refusals{0};
  const auto work = [&] {
    for (int i = 0; i < 100'000 && refusals == 0; ++i) {
      try {
        controller.step(x.data());
      } catch (const std::runtime_error&) {
        ++refusals;
      }
    }
  };
  std::thread other(work);
  work();
  other.join();
  check(refusals > 0 && controller.step(x.data()).ok, "two threads on one controller");
}

void repeated_points_are_safe() {
  const Vector smooth = normal(4000, 0);
  Vector quantised = normal(4000, 1);
  for (double& value : quantised) value = std::round(value);
  const Vector same(4000, -1);
  const Vector* sets[] = {&smooth, &quantised, &same};
  for (const Vector* p : sets) {
    for (const Vector* q : sets) {
      const auto estimate = [&](NeighborSearch search) {
        return knn_divergence({p->data(), 1000, 4}, {q->data(), 997, 4}, {10, search, 2});
      };
      const double tree = estimate(NeighborSearch::kTree);
      check(std::abs(tree - estimate(NeighborSearch::kBruteForce)) < 1e-9, "tree and brute force");
    }
  }
  const Vector distances =
      log_neighbor_distances({same.data(), 1000, 4}, {10, NeighborSearch::kTree});
  check(std::isfinite(distances[0]), "distances among repeated points");
  const Vector references = normal(8 * 20 * 12, 2);
  check(
      std::isfinite(window_divergences(smooth.data(), 10, 99, 4, 3, references.data(), 20).back()),
      "windows");
}

void centres_without_inputs_are_refused() {
  NoiseChannel channel;
  channel.spread.weights = {1};
  try {
    const Noise noise({channel}, {1}, {});
    check(false, "centres without inputs");
  } catch (const std::invalid_argument&) {
    check(true, "centres without inputs");
  }
}

void damaged_files_are_refused() {
  const std::string bytes =
      encode_noise(*bumpy_noise(2, 3), KlBound{1, 10, "paper", {{"regions", 3}}});
  std::size_t refused = 0;
  for (std::size_t size = 0; size < bytes.size(); ++size) {
    try {
      decode_noise(bytes.substr(0, size));
    } catch (const std::invalid_argument&) {
      ++refused;
    }
  }
  check(refused == bytes.size() && decode_noise(bytes).bound->horizon == 10, "files cut short");
}

}  // namespace

int main() {
  for (const std::string& name : instruction_sets()) {
    set_instruction_set(name);
    steps_allocate_nothing();
    one_stage_has_its_closed_form();
    a_shared_controller_refuses_and_survives();
    repeated_points_are_safe();
  }
  centres_without_inputs_are_refused();
  damaged_files_are_refused();
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed == 0 ? 0 : 1;
}
