#include "d3roc/controller.hpp"

#include <cmath>
#include <stdexcept>
#include <tuple>
#include <utility>

#include "control/planner.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

class Exclusive {
 public:
  explicit Exclusive(std::atomic<bool>& busy) : busy_(busy) {
    if (busy.exchange(true, std::memory_order_acquire)) {
      throw std::runtime_error("this controller is in use; give each thread its own");
    }
  }
  Exclusive(const Exclusive&) = delete;
  Exclusive& operator=(const Exclusive&) = delete;
  ~Exclusive() { busy_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool>& busy_;
};

std::unique_ptr<detail::Planner> make_planner(const std::shared_ptr<const Problem>& problem,
                                              const ControllerSettings& settings) {
  detail::require(problem != nullptr, "problem must not be null");
  detail::require(settings.kl_bound >= 0 && std::isfinite(settings.kl_bound),
                  "kl_bound must be finite and not negative");
  detail::require(settings.deadline > 0, "deadline must be a positive number of seconds");
  return std::make_unique<detail::Planner>(*problem, settings);
}

// Where the task expects the robot to be; null if it does not say.
const double* expected_state(const Problem& problem, const Observation& observation) {
  if (const Route* route = observation.route) {
    detail::require(!observation.reference, "give a reference or a route, but not both");
    detail::require(route->fits(problem), "the route was made for a model of other sizes");
    return route->start();
  }
  if (observation.reference) return observation.reference;
  return problem.goal().empty() ? nullptr : problem.goal().data();
}

auto all_but_margin(const ControllerSettings& settings) {
  const SolverSettings& solver = settings.solver;
  return std::tuple(settings.kl_bound, settings.deadline, settings.adapt,
                    has_online_margin(settings), solver.max_iterations, solver.tolerance,
                    solver.noise_gradient);
}

}  // namespace

Controller::Controller(std::shared_ptr<const Problem> problem, const ControllerSettings& settings)
    : problem_(std::move(problem)),
      planner_(make_planner(problem_, settings)),
      estimator_(std::make_unique<detail::StateEstimator>(detail::loop_of(*problem_),
                                                          detail::adapts(settings))) {}

Controller::~Controller() = default;

const Plan& Controller::step(const StepInputs& inputs) { return step_from({inputs}); }

const Plan& Controller::step_from(const Observation& observation) {
  const Exclusive lock(busy_);
  estimate_and_begin(observation);
  planner_->refine();
  return report();
}

double Controller::estimate_and_begin(const Observation& observation) {
  planner_->start_clock();
  return planner_->begin(estimator_->update(observation, expected_state(*problem_, observation)),
                         observation);
}

const Plan& Controller::report() {
  const Plan& plan = planner_->finish();
  if (plan.ok) estimator_->commit(plan.u.data());
  return plan;
}

void Controller::update(std::shared_ptr<const Problem> problem,
                        const ControllerSettings& settings) {
  const Exclusive lock(busy_);
  if (problem == problem_ && all_but_margin(settings) == all_but_margin(planner_->settings()))
    return planner_->set_margin(settings.solver.margin);
  std::unique_ptr<detail::Planner> successor = make_planner(problem, settings);
  detail::require(
      problem->states() == problem_->states() && problem->controls() == problem_->controls() &&
          problem->noise().size() == problem_->noise().size() &&
          problem->horizon() == problem_->horizon(),
      "problem must have the same state, control and noise sizes, and the same horizon");
  auto estimator =
      std::make_unique<detail::StateEstimator>(detail::loop_of(*problem), detail::adapts(settings));
  estimator->take_over_from(*estimator_);
  successor->take_over_from(*planner_, estimator->state().estimate);
  estimator_ = std::move(estimator);
  planner_ = std::move(successor);
  problem_ = std::move(problem);
}

void Controller::start_at(const double* state, const double* covariance) {
  const Exclusive lock(busy_);
  estimator_->start_at(state, covariance);
  planner_->chances().drop_predictions();
}

double Controller::begin(const StepInputs& inputs) { return begin_from({inputs}); }

double Controller::begin_from(const Observation& observation) {
  const Exclusive lock(busy_);
  return estimate_and_begin(observation);
}

bool Controller::evaluate(const double* thetas, int count, double* objectives) {
  const Exclusive lock(busy_);
  detail::require(planner_->is_in_step(), "call begin before evaluate");
  return planner_->evaluate(thetas, count, objectives);
}

void Controller::refine() {
  const Exclusive lock(busy_);
  detail::require(planner_->is_in_step(), "call begin before refine");
  planner_->refine();
}

const Plan& Controller::finish() {
  const Exclusive lock(busy_);
  detail::require(planner_->is_in_step(), "call begin before finish");
  return report();
}

void Controller::reset(const double* u_init, const double* x_init) {
  const Exclusive lock(busy_);
  planner_->reset(u_init, x_init);
  estimator_->reset(u_init != nullptr || x_init != nullptr);
}

const ControllerSettings& Controller::settings() const { return planner_->settings(); }

const Plan& Controller::last_plan() const { return planner_->last_plan(); }

double Controller::closed_loop_radius() const { return planner_->closed_loop_radius(); }

double Controller::breach_bound() const { return planner_->chances().breach_bound(); }

int Controller::constraint_with_narrow_margin() const {
  return planner_->chances().memory().narrow;
}

void Controller::restore(const Plan& plan) {
  const Exclusive lock(busy_);
  planner_->restore(plan);
  estimator_->restore(planner_->last_plan());
}

void Controller::keep_history(std::size_t capacity) {
  const Exclusive lock(busy_);
  planner_->history().reserve(capacity);
}

const std::vector<Iteration>& Controller::history() const { return planner_->history().rows(); }

}  // namespace d3roc
