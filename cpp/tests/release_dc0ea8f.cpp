// A program written against release dc0ea8f. It must keep compiling, and running, unchanged.
//
// It takes the address of each function and unpacks each aggregate, so a new overload, parameter or
// member fails here.
#include <d3roc/constraint.hpp>
#include <d3roc/controller_file.hpp>
#include <d3roc/d3roc.hpp>
#include <functional>

using namespace d3roc;

namespace {

template <class Signature, class Class>
void is(Signature Class::* /*member*/) {}
template <class Signature>
void is(Signature* /*function*/) {}
template <class... Any>
void has_one_overload(Any... /*functions*/) {}

void functions() {
  using Shared = std::shared_ptr<const Problem>;
  using Rows = const double*;
  using Vector = std::vector<double>;
  is<const Plan&(const StepInputs&)>(&Controller::step);
  is<const Plan&(Rows, Rows)>(&Controller::step);
  is<double(const StepInputs&)>(&Controller::begin);
  is<double(Rows, Rows)>(&Controller::begin);
  is<void(Rows, Rows)>(&Controller::reset);
  is<void(Shared, const ControllerSettings&)>(&Controller::update);
  is<bool(Rows, int, double*)>(&Controller::evaluate);
  is<void()>(&Controller::refine);
  is<const Plan&()>(&Controller::finish);
  is<void(const Plan&)>(&Controller::restore);
  is<int(const Start&, Rows, int, Outcome*)>(&Solver::solve_some);
  is<void(const Start&, Rows, int, Plan*)>(&Solver::solve);
  is<bool(const Start&, Plan&)>(&Solver::roll_out);
  is<Expansion(const Start&, double)>(&Solver::expand);
  is<std::vector<Plan>(const Shared&, const Start&, const Vector&, const SolverSettings&, int)>(
      &solve);
  is<Forecast(const Problem&, const Plan&)>(&forecast);
  is<double(const Problem&, Rows, Rows, Rows, int, Rows, Rows)>(&trajectory_cost);
  is<Conditions(const Problem&)>(&usual_conditions);
  is<double(double, double)>(&chance_margin);
  is<Controller(const std::string&)>(&load_controller);
  is<ControllerFile(const std::string&)>(&decode_controller);
  is<std::string(const ControllerFile&)>(&encode_controller);
  has_one_overload(&Controller::reset, &Controller::update, &Controller::evaluate,
                   &Controller::refine, &Controller::finish, &Controller::restore,
                   &Controller::last_plan, &Controller::problem, &Controller::shared_problem,
                   &Controller::settings, &Solver::solve_some, &Solver::solve, &Solver::extract,
                   &Solver::roll_out, &Solver::expand, &Solver::make_plan, &Model::step,
                   &Model::jacobians, &Model::noise_map, &Noise::evaluate, &Noise::stationary,
                   &Problem::commands, &Problem::parameters, &solve, &forecast, &trajectory_cost,
                   &usual_conditions, &chance_margin, &load_controller, &decode_controller,
                   &encode_controller, &load_noise, &decode_noise, &encode_noise, &knn_divergence);
}

void aggregates() {
  {
    [[maybe_unused]] const auto [a, b, c, d, e, f, g, h, i] = Outcome{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d, e, f] = Conditions{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d, e] = StepInputs{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d] = ControllerSettings{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d] = SolverSettings{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d, e, f, g, h, i, j, k] = Start{};
  }
  {
    [[maybe_unused]] const auto [a, b, c] = ProblemOptions{};
  }
  {
    [[maybe_unused]] const auto [a, b] = Forecast{};
  }
  {
    [[maybe_unused]] const auto [a, b, c] = ControllerFile{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d, e] = ModelShape{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d, e] = Cost{};
  }
  {
    [[maybe_unused]] const auto [a, b] = Constraint{};
  }
  {
    [[maybe_unused]] const auto [a, b, c, d, e, f, g] = NoiseChannel{};
  }
}

}  // namespace

int main() {
  functions();
  aggregates();

  const NoiseChannel channel{{}, {}, Link::kLinear, 0, {0.1}, {}, {0.9, 0.5}};
  const std::vector<double> one{1};
  const auto problem = std::make_shared<Problem>(
      std::make_shared<Linear>(1, 1, one, one), Cost{{{{1}, {1}, {2}}}, {}, {}, {}, {{{0.1}}}},
      std::make_shared<Noise>(std::vector{channel}, one, NoiseLabels{}), 5, std::vector{-2.0}, one,
      ProblemOptions{{{StateLimit{0, -5, 5, 1}, 0.9}}, {0.5}, 1});
  const ControllerSettings settings{0.1, 10.0, {50, 1e-5, true, 2.0}, true};
  const ControllerFile file = decode_controller(encode_controller({problem, settings}));
  Controller controller(file.problem, file.settings);
  Controller twin(problem, settings);

  // A plan is all that another controller needs to carry on.
  const double states[] = {1, 1.3, 1.2};
  const double applied = -0.2;
  controller.step({&states[0]});
  twin.restore(controller.step(StepInputs{&states[1], nullptr, nullptr, &applied}));
  const Plan plan = controller.step(&states[2]);
  bool holds = plan.ok && plan.conditions.disturbance[0] != 0 && twin.step(&states[2]).u == plan.u;
  holds = holds && forecast(*problem, plan).covariance.size() == 6;

  controller.update(problem, {});
  std::bind(&Controller::reset, &controller, plan.u.data(), nullptr)();
  holds = holds && controller.begin({&states[0]}) == 0;
  controller.refine();
  return holds && controller.finish().ok ? 0 : 1;
}
