// A program written against release d8b9d09. It must keep compiling, and running, unchanged.
#include <d3roc/controller.hpp>
#include <d3roc/cost.hpp>
#include <d3roc/d3roc.hpp>
#include <d3roc/divergence.hpp>
#include <d3roc/isa.hpp>
#include <d3roc/model.hpp>
#include <d3roc/noise.hpp>
#include <d3roc/noise_file.hpp>
#include <d3roc/plan.hpp>
#include <d3roc/problem.hpp>
#include <d3roc/solver.hpp>
#include <d3roc/tape.hpp>
#include <functional>

int main() {
  using namespace d3roc;
  Cost cost{{{{1}, {1}, {2}}}, {{0, -5, 5, 10}}, {{{0}, {9}, 1, 10}}};
  const NoiseChannel channel{{}, {}, Link::kLinear, 0, {0.1}};
  const auto made = Noise({channel}, {1}, {1, 1, {"x", "u"}, "world", 0.1});
  const NoiseFile file = decode_noise(encode_noise(made, KlBound{1, 3, "paper", {}}));
  const std::vector<double> one{1};
  const auto problem = std::make_shared<Problem>(std::make_shared<Linear>(1, 1, one, one), cost,
                                                 file.noise, 3, std::vector{-2.0}, one);
  const double x = 1;
  const double theta = 0.5;
  double objective = 0;

  Controller controller(problem, {file.bound->value, 10.0, {50, 1e-5, true}});
  const Plan first = controller.step(&x, nullptr);
  // By its type, `step` can still be bound. docs/cpp.md has what cannot.
  const Plan& (Controller::* const step)(const double*, const double*) = &Controller::step;
  std::bind(step, &controller, &x, nullptr)();
  controller.reset();
  controller.restore(first);
  bool holds = first.ok && controller.last_plan().fallback == Fallback::kNone;
  holds = holds && controller.begin(&x) > 0 && controller.evaluate(&theta, 1, &objective);
  holds = holds && controller.finish().theta == theta;

  Solver solver(problem, {}, true);
  Plan plan = solver.make_plan();
  Outcome outcome;
  const Start start{
      &x, nullptr, first.u.data(), first.x.data(), first.gains.data(), Clock::time_point::max(),
      0,  1e9};
  holds = holds && solver.solve_some(start, &theta, 1, &outcome) == 1 && outcome.ok;
  solver.extract(0, plan);
  solver.solve(start, &theta, 1, &plan);
  holds = holds && solver.roll_out(start, plan) && solver.expand(start, theta).a.size() == 3;
  holds = holds && solve(problem, {&x}, {theta})[0].status == Status::kConverged;
  holds = holds && trajectory_cost(*problem, plan.x.data(), plan.u.data(), nullptr, 3) > 0;
  return holds ? 0 : 1;
}
