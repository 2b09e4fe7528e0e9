// A robust controller without Python: the model is C++, the noise and the bound come from a file.
#include <array>
#include <cmath>
#include <cstdio>
#include <d3roc/d3roc.hpp>
#include <exception>
#include <random>

// A boat on a line, with quadratic drag. State (position, speed), control (thrust).
class Boat final : public d3roc::Model {
 public:
  Boat() : Model({2, 1}) {}

  void step(const double* x, const double* u, double* next) const override {
    next[0] = x[0] + kDt * x[1];
    next[1] = x[1] + kDt * (u[0] - 0.3 * x[1] * std::abs(x[1]));
  }

 private:
  static constexpr double kDt = 0.1;
};

int dock(const char* noise_path) {
  const d3roc::NoiseFile file = d3roc::load_noise(noise_path);
  const d3roc::KlBound bound = file.bound.value();
  const auto boat = std::make_shared<Boat>();
  d3roc::Cost cost;
  cost.quadratics.push_back({/*q=*/{1, 0, 0, 0.3}, /*r=*/{0.1}, /*qf=*/{5, 0, 0, 1}});
  const auto problem = std::make_shared<d3roc::Problem>(boat, cost, file.noise, bound.horizon,
                                                        std::vector{-2.0}, std::vector{2.0});
  d3roc::ControllerSettings settings;
  settings.kl_bound = bound.value;
  d3roc::Controller controller(problem, settings);

  std::mt19937 random(0);
  std::normal_distribution<double> waves(0, 0.01);
  std::array<double, 2> x = {5, 0};
  for (int t = 0; t < 100; ++t) {
    const d3roc::Plan& plan = controller.step(x.data());
    if (!plan.ok) return 1;
    std::array<double, 2> next{};
    boat->step(x.data(), plan.u.data(), next.data());
    x = {next[0], next[1] + waves(random)};
  }
  std::printf("With d = %.2f the boat ends %.3f m from the dock.\n", bound.value, std::abs(x[0]));
  return std::abs(x[0]) < 0.2 ? 0 : 1;
}

int main(int count, char** arguments) {
  try {
    return dock(count > 1 ? arguments[1] : "boat.d3roc");
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
  }
}
