#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "d3roc/filter.hpp"
#include "estimation/aligned_log.hpp"
#include "estimation/conditions.hpp"
#include "estimation/estimator.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

void count_silences(std::vector<Belief>& beliefs) {
  for (std::size_t row = 1; row < beliefs.size(); ++row) {
    for (std::size_t i = 0; i < beliefs[row].readings.size(); ++i) {
      Reading& reading = beliefs[row].readings[i];
      const bool is_used = !std::isnan(reading.innovation) && !reading.is_rejected;
      reading.silence = is_used ? 0 : beliefs[row - 1].readings[i].silence + 1;
    }
  }
}

}  // namespace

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
  Observation observation;
  observation.measurement = measurement;
  observation.applied = applied;
  observation.parameters = parameters;
  observation.elapsed = elapsed;
  return update_from(observation);
}

const Belief& Estimator::update_from(const Observation& observation) {
  detail::require(observation.measurement != nullptr, "measurement must not be null");
  Observation own = observation;
  if (own.parameters) {
    std::copy_n(own.parameters, parameters().size(), parameters_.data());
    own.parameters = parameters_.data();
  }
  estimator_->update(own, goal_);
  estimator_->commit(own.applied ? own.applied : estimator_->state().command.data());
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

std::vector<Belief> Estimator::smooth_with(const Stretch& stretch, const double* parameters,
                                           const double* sigmas) const {
  const auto n = static_cast<std::size_t>(system().states());
  detail::require_readings(stretch.measurements, stretch.rows * system().sensors().size(),
                           "measurements");
  detail::require_finite(stretch.controls, stretch.rows * system().controls(), "controls");
  if (stretch.start) detail::require_finite(stretch.start, n, "state");
  if (stretch.start_covariance)
    detail::require_finite(stretch.start_covariance, n * n, "covariance");
  if (parameters)
    detail::require_finite(parameters, stretch.rows * this->parameters().size(), "parameters");
  if (sigmas) detail::require_readings(sigmas, stretch.rows * system().sensors().size(), "sigma");
  const detail::AlignedLog log(estimator_->loop(), {stretch, parameters, sigmas});
  std::vector<Belief> beliefs = detail::Replay(log.loop()).smooth(log.rows());
  constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
  log.restore_rows(
      [&](std::size_t row, std::size_t i) -> Reading& { return beliefs[row].readings[i]; },
      Reading{kNaN, kNaN, kNaN});
  count_silences(beliefs);
  return beliefs;
}

}  // namespace d3roc
