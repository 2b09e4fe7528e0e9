// A program written against release 1eb6906. It must keep compiling, and running, unchanged.
//
// It takes the address of each function and unpacks each aggregate, so a new overload, parameter or
// member fails here. .ci/run also compiles it against that release's own headers.
#include <cmath>
#include <d3roc/belief.hpp>
#include <d3roc/constraint.hpp>
#include <d3roc/controller_file.hpp>
#include <d3roc/cost.hpp>
#include <d3roc/estimator.hpp>
#include <d3roc/history.hpp>
#include <d3roc/path.hpp>
#include <d3roc/regions.hpp>
#include <d3roc/sensors.hpp>

using namespace d3roc;

namespace {

using Rows = const double*;
using Vector = std::vector<double>;

template <class Signature, class Class>
void is(Signature Class::* /*member*/) {}
template <class... Any>
void has_one_overload(Any... /*functions*/) {}

void functions() {
  is<Problem(Sensors) const>(&Problem::with_sensors);
  is<Problem(Actuators) const>(&Problem::with_actuators);
  is<Problem(std::vector<Requirement>) const>(&Problem::with_requirements);
  is<Problem(RegionCosts) const>(&Problem::with_region_costs);
  is<Problem(Vector, Vector) const>(&Problem::with_rate_limits);
  is<Problem(std::vector<int>) const>(&Problem::with_delays);
  is<Problem(std::vector<Varying>) const>(&Problem::with_varying);
  is<const Cost&() const>(&Problem::cost);
  is<const RegionCosts&() const>(&Problem::region_costs);
  is<const std::vector<Requirement>&() const>(&Problem::requirements);
  is<const std::vector<Constraint>&() const>(&Problem::constraints);
  is<const Belief&(Rows, Rows, Rows)>(&Estimator::update);
  is<const Belief&(double, Rows, Rows, Rows)>(&Estimator::update_after);
  is<std::vector<Belief>(const Stretch&) const>(&Estimator::smooth);
  is<const Plan&(const Observation&)>(&Controller::step_from);
  has_one_overload(&Problem::with_sensors, &Problem::with_actuators, &Problem::with_requirements,
                   &Problem::with_region_costs, &Problem::with_rate_limits, &Problem::with_delays,
                   &Problem::with_varying, &Problem::model, &Problem::noise, &Problem::sensors,
                   &Problem::actuators, &Problem::varying, &Problem::delays, &Problem::delay_steps,
                   &Problem::du_min, &Problem::du_max, &Estimator::update, &Estimator::update_after,
                   &Estimator::reset, &Estimator::smooth, &Estimator::problem,
                   &Controller::step_from, &Controller::begin_from, &Controller::start_at,
                   &Controller::keep_history, &Controller::history, &Route::find, &Route::follow,
                   &Route::write_references, &Car::length, &Car::step, &Linear::a,
                   &TapeModel::tapes, &ImplicitModel::rates, &ImplicitModel::step);
}

void aggregates() {
  [[maybe_unused]] const auto [a1, a2, a3, a4, a5] = Stretch{};
  [[maybe_unused]] const auto [b1, b2, b3] = Outlook{};
  [[maybe_unused]] const auto [c1, c2, c3, c4, c5, c6, c7, c8, c9] = Belief{};
  [[maybe_unused]] const auto [d1, d2, d3, d4, d5, d6, d7] = Reading{};
  [[maybe_unused]] const auto [e1, e2, e3, e4, e5, e6, e7, e8] = Sensors{};
  [[maybe_unused]] const auto [f1, f2, f3, f4] = Actuators{};
  [[maybe_unused]] const auto [g1, g2, g3, g4, g5] = Varying{};
  [[maybe_unused]] const auto [h1, h2, h3, h4, h5, h6] = StageLimit{};
  [[maybe_unused]] const auto [i1, i2, i3, i4, i5, i6] = Polygon{};
  [[maybe_unused]] const auto [j1, j2] = RegionCosts{};
  [[maybe_unused]] const auto [k1, k2] = Requirement{};
  [[maybe_unused]] const auto [l1, l2, l3, l4, l5, l6] = Path{};
  [[maybe_unused]] const auto [m1, m2, m3, m4, m5, m6, m7, m8] = Iteration{};
}

// Its own names must not collide with what Model gains later.
class Puck final : public Model {
 public:
  Puck() : Model({2, 2}) {}
  double parameters() const { return 0.1; }
  void step(Rows x, Rows u, double* next) const override {
    for (int i = 0; i < 2; ++i) next[i] = x[i] + parameters() * u[i];
  }
};

Problem among_shapes(std::shared_ptr<const Model> model) {
  const Vector unit = {1, 0, 0, 1};
  const StageLimit lane{1, {-1}, {1}, 10, "", "lane"};
  const Polygon box{{0, 1}, 4, {-1.2, -0.1, -0.8, -0.1, -0.8, 0.5, -1.2, 0.5}, 0.05, {}, 50};
  const auto noise = std::make_shared<Noise>(Noise::stationary(2, {1e-6, 0, 0, 1e-6}));
  return Problem(std::move(model), Cost{{{unit, unit, unit}}, {}, {{{0, 1}, {5, 5}, 1, 10}}}, noise,
                 25)
      .with_region_costs({{lane}, {box}})
      .with_requirements({{box}, {StateLimit{0, -3, 3}, 0.9}, {lane}})
      .with_rate_limits({-2, -2}, {1, 1})
      .with_delays({0, 1})
      .with_actuators({{0.5, 0}})
      .with_sensors({{0, 1}, {}, {}, {0.01, 0.01}});
}

bool gives_back_its_parts(const Problem& problem) {
  const auto* lane = std::get_if<StageLimit>(&problem.requirements().at(2).term);
  return problem.cost().obstacles.at(0).weight == 10 && problem.cost().quadratics.size() == 1 &&
         problem.region_costs().polygons.at(0).corner_count == 4 &&
         problem.region_costs().limits.at(0).weight == 10 && lane && lane->upper_name == "lane" &&
         problem.constraints().size() == 1 && problem.constraints()[0].probability == 0.9 &&
         problem.parameters().names == std::vector<std::string>{"lane", "lane"};
}

}  // namespace

int main() {
  functions();
  aggregates();

  const auto linear = std::make_shared<Linear>(2, 2, Vector{1, 0, 0, 1}, Vector{0.1, 0, 0, 0.1});
  const std::string bytes =
      encode_controller({std::make_shared<Problem>(among_shapes(linear)), {}});
  const ControllerFile file = decode_controller(bytes);
  const auto problem = std::make_shared<Problem>(among_shapes(std::make_shared<Puck>()));
  bool holds =
      bytes[8] == 3 && gives_back_its_parts(*problem) && gives_back_its_parts(*file.problem);

  Controller controller(problem, {});
  Controller loaded(file.problem, file.settings);
  const Route route(*problem, {{0, 1}, {-2, 0, 0, 0}, {0.05}});
  const double reading[] = {-2, 0};
  const Observation observation{{}, reading, nullptr, &route, 1};
  const Plan& plan = controller.step_from(observation);
  holds = holds && plan.ok && plan.outlook.is_uncertain;
  holds = holds && std::abs(loaded.step_from(observation).u[0] - plan.u[0]) < 1e-3;

  Estimator estimator(problem);
  holds = holds && &estimator.problem() == problem.get();
  holds = holds && std::abs(estimator.update(reading).x[0] + 2) < 1e-3;
  return holds && estimator.smooth({1, reading, plan.u.data()}).size() == 1 ? 0 : 1;
}
