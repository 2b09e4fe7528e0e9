#include <algorithm>
#include <cmath>
#include <utility>

#include "d3roc/estimator.hpp"
#include "estimation/estimator.hpp"
#include "estimation/replay.hpp"
#include "support/checks.hpp"

namespace d3roc {

Estimator::Estimator(std::shared_ptr<const Problem> problem) : problem_(std::move(problem)) {
  detail::require(problem_ != nullptr && problem_->sensors().size() > 0,
                  "an estimator needs a problem with sensors");
  estimator_ = std::make_unique<detail::StateEstimator>(*problem_, false);
  parameters_ = usual_conditions(*problem_).parameters;
}

Estimator::Estimator(Estimator&&) noexcept = default;
Estimator& Estimator::operator=(Estimator&&) noexcept = default;
Estimator::~Estimator() = default;

const Belief& Estimator::update(const double* measurement, const double* applied,
                                const double* parameters) {
  return update_after(1, measurement, applied, parameters);
}

const Belief& Estimator::update_after(double elapsed, const double* measurement,
                                      const double* applied, const double* parameters) {
  detail::require(measurement != nullptr, "measurement must not be null");
  Observation observation;
  observation.measurement = measurement;
  observation.applied = applied;
  observation.elapsed = elapsed;
  if (parameters) {
    std::copy_n(parameters, problem_->parameters().size(), parameters_.data());
    observation.parameters = parameters_.data();
  }
  estimator_->update(observation);
  estimator_->commit(applied ? applied : estimator_->state().command.data());
  return estimator_->state().estimate.belief;
}

const Faults& Estimator::faults() const { return estimator_->state().estimate.faults; }

void Estimator::reset(const double* state, const double* covariance) {
  detail::require(state != nullptr || covariance == nullptr, "a covariance needs a state");
  if (state) estimator_->start_at(state, covariance);
  estimator_->reset(false, state != nullptr);
}

std::vector<Belief> Estimator::smooth(const Stretch& stretch) const {
  const auto n = static_cast<std::size_t>(problem_->states());
  detail::require_readings(stretch.measurements, stretch.rows * problem_->sensors().size(),
                           "measurements");
  detail::require_finite(stretch.controls, stretch.rows * problem_->controls(), "controls");
  if (stretch.start) detail::require_finite(stretch.start, n, "state");
  if (stretch.start_covariance)
    detail::require_finite(stretch.start_covariance, n * n, "covariance");
  return detail::Replay(*problem_).smooth(stretch);
}

}  // namespace d3roc
