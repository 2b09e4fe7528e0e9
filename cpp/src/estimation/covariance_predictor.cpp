#include "estimation/covariance_predictor.hpp"

#include <algorithm>
#include <cmath>

#include "estimation/conditions.hpp"
#include "estimation/filter.hpp"

namespace d3roc::detail {
namespace {

// Of a variance. A plan's commands hardly depend on so small a change.
constexpr double kVarianceTolerance = 0.1;

// A reading that is late is expected at once.
int first_due(const Reading& reading) { return std::max(reading.period - reading.silence, 1); }

bool is_due(const Reading& reading, int ahead) {
  const int first = first_due(reading);
  return reading.period > 0 && ahead >= first && (ahead - first) % reading.period == 0;
}

bool keeps_rhythm(const Reading& last, const Reading& now) {
  return now.period == last.period && now.silence == (is_due(last, 1) ? 0 : last.silence + 1);
}

}  // namespace

PredictedCovariance make_predicted_covariance(const Loop& loop) {
  const Layout layout(loop);
  const std::size_t stages = layout.sensors > 0 ? loop.horizon : 0;
  return {std::vector<double>(stages * layout.sensors * layout.estimated()),
          std::vector<double>((stages + 1) * layout.states * layout.states)};
}

CovariancePredictor::CovariancePredictor(const Loop& loop, bool adapts) : adapts_(adapts) {
  if (Layout(loop).sensors == 0) return;
  final_.gaussian = gaussian_ = plant_.emplace(loop).make_gaussian();
  before_.resize(gaussian_->size());
  nominal_.resize(loop.system.controls());
  assume_commands(loop, nullptr, nominal_);
  acting_ = nominal_;
  scales_.resize(loop.system.states());
  weights_ = scales_;
}

void CovariancePredictor::predict(const Belief& belief, const Conditions& conditions,
                                  PlannedPath path, PredictedCovariance& outlook) {
  const auto is_not_zero = [](double value) { return value != 0; };
  std::copy(belief.covariance.begin(), belief.covariance.end(), outlook.covariance.begin());
  outlook.is_uncertain =
      std::any_of(belief.covariance.begin(), belief.covariance.end(), is_not_zero);
  if (!plant_ || !gaussian_) return;

  const int horizon = plant_->loop().horizon;
  const int size = plant_->layout().estimated();
  outlook.is_uncertain = outlook.is_uncertain || plant_->system().sensors().size() > 0;
  read_mean(plant_->layout(), belief, gaussian_->mean());
  gaussian_->clear_columns();
  for (int j = 0; j < size; ++j) std::copy_n(&belief.root[j * size], size, gaussian_->add_column());
  is_finite_ = true;
  for (int t = 0; t < horizon; ++t) predict_stage(t, belief, conditions, path, outlook);
  if (adapts_) adapt(belief, horizon, size, outlook);
}

bool CovariancePredictor::holds(const Plan& last, const Belief& belief) const {
  // No prediction knows the readings that are on their way, and an adapted one has been rescaled.
  if (!plant_ || !final_.is_known || adapts_ || plant_->layout().history > 0) return false;
  const std::size_t n = belief.x.size();
  for (std::size_t i = 0; i < n; ++i) {
    const double variance = belief.covariance[i * (n + 1)];
    const double expected = last.outlook.covariance[n * n + i * (n + 1)];
    if (!(std::abs(variance - expected) <= kVarianceTolerance * expected)) return false;
  }
  return std::equal(last.belief.readings.begin(), last.belief.readings.end(),
                    belief.readings.begin(), keeps_rhythm);
}

void CovariancePredictor::shift(const Plan& last, const Belief& belief,
                                const Conditions& conditions, PlannedPath path,
                                PredictedCovariance& outlook) {
  if (!plant_ || !gaussian_ || !final_.gaussian) return;
  const Layout& layout = plant_->layout();
  const int horizon = plant_->loop().horizon;
  const auto drop_first = [](const std::vector<double>& from, int size, std::vector<double>& to) {
    std::copy(from.begin() + size, from.end(), to.begin());
  };
  drop_first(last.outlook.corrections, layout.sensors * layout.estimated(), outlook.corrections);
  drop_first(last.outlook.covariance, layout.states * layout.states, outlook.covariance);
  std::copy(belief.covariance.begin(), belief.covariance.end(), outlook.covariance.begin());
  outlook.is_uncertain = last.outlook.is_uncertain;

  // The slow states are as they are known now, with the disturbance decayed over the horizon.
  gaussian_ = final_.gaussian;
  double* const mean = gaussian_->mean();
  std::copy_n(mean, before_.size(), before_.data());
  read_mean(layout, belief, mean);
  std::copy_n(path.x + (horizon - 1) * layout.states, layout.states, mean);
  for (const Drive& drive : layout.drives) {
    if (drive.lag_slot >= 0) mean[drive.lag_slot] = before_[drive.lag_slot];
  }
  for (int i = 0; i < layout.k; ++i)
    mean[layout.first_command + i] *= plant_->memory_after(horizon - 1, i);
  plant_->normalize(before_.data(), *gaussian_);
  is_finite_ = true;
  predict_stage(horizon - 1, belief, conditions, path, outlook);
}

void CovariancePredictor::commit() {
  std::swap(gaussian_, final_.gaussian);
  final_.is_known = is_finite_;
}

void CovariancePredictor::predict_stage(int t, const Belief& belief, const Conditions& conditions,
                                        PlannedPath path, PredictedCovariance& outlook) {
  if (!plant_ || !gaussian_) return;
  Plant& plant = *plant_;
  Gaussian& gaussian = *gaussian_;
  const Layout& layout = plant.layout();
  const int size = layout.estimated();
  const int area = layout.states * layout.states;
  double* const corrections = &outlook.corrections[t * layout.sensors * size];
  double* const covariance = &outlook.covariance[(t + 1) * area];
  std::fill_n(corrections, layout.sensors * size, 0.0);
  for (int j = 0; j < layout.m; ++j) {
    const int at = layout.acting[j] + t * layout.m;
    acting_[j] = at < layout.n ? conditions.commands[at - layout.first_command]
                 : path.u      ? path.u[at - layout.n]
                               : nominal_[j];
  }
  const Excitation given{acting_.data(), conditions.parameters.data() + t * layout.parameters};
  if (t == 0) plant.start_history(given, gaussian);
  const double* next_x = path.x ? path.x + (t + 1) * layout.states : belief.x.data();
  if (is_finite_) plant.predict(given, gaussian, next_x, path.jacobians.at(t));
  is_finite_ = is_finite_ && gaussian.is_finite();
  if (!is_finite_) {  // the solve will leave this path, or fail by itself
    std::copy_n(covariance - area, area, covariance);
    return;
  }
  plant.allow_for_curvature(gaussian);
  // With a long history that takes far longer than a step, so it waits for the columns to pile up.
  if (gaussian.columns() > gaussian.size() + layout.history) gaussian.compress();
  plant.measure(given, gaussian.mean());
  for (int i = 0; i < layout.sensors; ++i) {
    // The belief has no history, so readings that are still on their way count for nothing.
    if (!is_due(belief.readings[i], t + 1) || plant.latency(given, i) > t + 1) continue;
    const double sigma = plant.sigma(i);
    const double variance = gaussian.variance_along(plant.slope(i)) + sigma * sigma;
    if (!(variance > 1e-280) || std::isinf(variance)) continue;
    const double* shared = gaussian.condition(0, sigma, variance);
    const double factor = 1 / std::sqrt(variance);
    for (int j = 0; j < size; ++j) corrections[i * size + j] = factor * shared[j];
  }
  plant.normalize(gaussian.mean(), gaussian);
  gaussian.write_covariance(layout.states, covariance);
}

// A state's error grows as the innovations of the sensors that correct it have. So one noisy sensor
// does not widen the states that it says nothing of.
void CovariancePredictor::adapt(const Belief& belief, int horizon, int size,
                                PredictedCovariance& outlook) {
  const std::size_t n = scales_.size();
  std::fill(scales_.begin(), scales_.end(), 0);
  std::fill(weights_.begin(), weights_.end(), 0);
  double* correction = outlook.corrections.data();
  for (int t = 0; t < horizon; ++t) {
    for (const Reading& reading : belief.readings) {
      for (std::size_t i = 0; i < n; ++i) weights_[i] += correction[i] * correction[i];
      for (int i = 0; i < size; ++i) correction[i] *= reading.scale;
      for (std::size_t i = 0; i < n; ++i) scales_[i] += correction[i] * correction[i];
      correction += size;
    }
  }
  for (std::size_t i = 0; i < n; ++i)
    scales_[i] = weights_[i] > 0 ? std::sqrt(scales_[i] / weights_[i]) : 1;
  for (double* row = outlook.covariance.data();
       row < outlook.covariance.data() + outlook.covariance.size();) {
    for (std::size_t i = 0; i < n; ++i, row += n) {
      for (std::size_t j = 0; j < n; ++j) row[j] *= scales_[i] * scales_[j];
    }
  }
}

}  // namespace d3roc::detail
