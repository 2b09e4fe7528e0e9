#include <algorithm>
#include <cmath>
#include <utility>

#include "d3roc/filter.hpp"
#include "estimation/conditions.hpp"
#include "estimation/estimator.hpp"
#include "estimation/replay.hpp"
#include "support/checks.hpp"

namespace d3roc {

Estimator Estimator::for_system(System system) {
  const auto owner = std::make_shared<const System>(std::move(system));
  return {owner, detail::Loop::without_task(*owner)};
}

Estimator::Estimator(std::shared_ptr<const void> owner, const detail::Loop& loop)
    : owner_(std::move(owner)) {
  detail::require(loop.system.sensors().size() > 0, "an estimator needs a system with sensors");
  estimator_ = std::make_unique<detail::StateEstimator>(loop, false);
  parameters_ = detail::nominal_conditions(loop).parameters;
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
    std::copy_n(parameters, this->parameters().size(), parameters_.data());
    observation.parameters = parameters_.data();
  }
  estimator_->update(observation, goal_);
  estimator_->commit(applied ? applied : estimator_->state().command.data());
  return estimator_->state().estimate.belief;
}

const System& Estimator::system() const { return estimator_->loop().system; }

const Parameters& Estimator::parameters() const { return estimator_->loop().parameters; }

const Faults& Estimator::faults() const { return estimator_->state().estimate.faults; }

void Estimator::reset(const double* state, const double* covariance) {
  detail::require(state != nullptr || covariance == nullptr, "a covariance needs a state");
  if (state) estimator_->start_at(state, covariance);
  estimator_->reset(false, state != nullptr);
}

std::vector<Belief> Estimator::smooth(const Stretch& stretch) const {
  return smooth_with(stretch, nullptr);
}

std::vector<Belief> Estimator::smooth_with(const Stretch& stretch, const double* parameters) const {
  const auto n = static_cast<std::size_t>(system().states());
  detail::require_readings(stretch.measurements, stretch.rows * system().sensors().size(),
                           "measurements");
  detail::require_finite(stretch.controls, stretch.rows * system().controls(), "controls");
  if (stretch.start) detail::require_finite(stretch.start, n, "state");
  if (stretch.start_covariance)
    detail::require_finite(stretch.start_covariance, n * n, "covariance");
  if (parameters)
    detail::require_finite(parameters, stretch.rows * this->parameters().size(), "parameters");
  return detail::Replay(estimator_->loop()).smooth({stretch, parameters});
}

}  // namespace d3roc
