// A robust controller without Python. The model and one cost are this program's own, and the noise
// and the bound come from a file.
#include <array>
#include <cmath>
#include <cstdio>
#include <d3roc/d3roc.hpp>
#include <exception>
#include <random>

// A boat on a line, with quadratic drag. State (position, speed), control (thrust).
class Boat final : public d3roc::ParametricModel {
 public:
  Boat() : ParametricModel({2, 1}, {{"drag"}, {0.3}}) {}

  void step_with(const double* x, const double* u, const double* p, double* next) const override {
    next[0] = x[0] + kDt * x[1];
    next[1] = x[1] + kDt * (u[0] - p[0] * x[1] * std::abs(x[1]));
  }

 private:
  static constexpr double kDt = 0.1;
};

// By how much the speed exceeds a limit that falls towards the dock. The solver differentiates it.
class Wake final : public d3roc::Function {
 public:
  Wake() : Function(/*rows=*/1, /*inputs=*/{0, 1}) {}

  void evaluate(const d3roc::Batch& batch) const override {
    for (int i = 0; i < batch.size(); ++i)
      batch.value(i, 0) = excess(batch.input(i, 0), batch.input(i, 1));
  }

  static double excess(double position, double speed) {
    return std::abs(speed) - (0.4 + 0.2 * std::abs(position));
  }
};

int dock(const char* noise_path) {
  const d3roc::NoiseFile file = d3roc::load_noise(noise_path);
  const d3roc::KlBound bound = file.bound.value();
  const auto boat = std::make_shared<Boat>();
  const auto problem = std::make_shared<d3roc::Problem>(
      d3roc::Problem::for_system(d3roc::System(boat, file.noise), bound.horizon)
          .with_quadratic_costs({{/*q=*/{1, 0, 0, 0.3}, /*r=*/{0.1}, /*qf=*/{5, 0, 0, 1}}})
          .with_terms({d3roc::Term::penalty(std::make_shared<Wake>(), /*weight=*/1000)})
          .with_limits({-2}, {2}));
  d3roc::ControllerSettings settings;
  settings.kl_bound = bound.value;
  d3roc::Controller controller(problem, settings);

  std::mt19937 random(0);
  std::normal_distribution<double> waves(0, 0.01);
  std::array<double, 2> x = {5, 0};
  double worst = 0;
  for (int t = 0; t < 100; ++t) {
    const d3roc::Plan& plan = controller.step(x.data());
    if (!plan.ok) return 1;
    std::array<double, 2> next{};
    boat->step(x.data(), plan.u.data(), next.data());
    x = {next[0], next[1] + waves(random)};
    worst = std::fmax(Wake::excess(x[0], x[1]), worst);
  }
  std::printf("With d = %.2f the boat ends %.3f m from the dock.\n", bound.value, std::abs(x[0]));
  std::printf("It was at most %.3f m/s too fast.\n", worst);
  return std::abs(x[0]) < 0.2 && worst < 0.1 ? 0 : 1;
}

int main(int count, char** arguments) {
  try {
    return dock(count > 1 ? arguments[1] : "boat.d3roc");
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
  }
}
