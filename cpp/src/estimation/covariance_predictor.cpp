#include "estimation/covariance_predictor.hpp"

#include <algorithm>
#include <cmath>

#include "estimation/conditions.hpp"
#include "estimation/filter.hpp"

namespace d3roc::detail {
namespace {

// A reading that is late is expected at once.
bool is_due(const Reading& reading, int ahead) {
  if (reading.period == 0) return false;
  const int first = std::max(reading.period - reading.silence, 1);
  return ahead >= first && (ahead - first) % reading.period == 0;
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
  gaussian_ = plant_.emplace(loop).make_gaussian();
  nominal_.resize(loop.system.controls());
  assume_commands(loop, nullptr, nominal_);
  acting_ = nominal_;
  scales_.resize(loop.system.states());
  weights_ = scales_;
}

void CovariancePredictor::predict_covariance(const Belief& belief, const Conditions& conditions,
                                             const double* x, const double* u,
                                             PredictedCovariance& outlook) {
  const auto is_not_zero = [](double value) { return value != 0; };
  std::copy(belief.covariance.begin(), belief.covariance.end(), outlook.covariance.begin());
  outlook.is_uncertain =
      std::any_of(belief.covariance.begin(), belief.covariance.end(), is_not_zero);
  if (!plant_ || !gaussian_) return;

  Plant& plant = *plant_;
  Gaussian& gaussian = *gaussian_;
  const Layout& layout = plant.layout();
  const int horizon = plant.loop().horizon;
  const int size = layout.estimated();
  const int area = layout.states * layout.states;
  outlook.is_uncertain = outlook.is_uncertain || plant.system().sensors().size() > 0;
  read_mean(layout, belief, gaussian.mean());
  gaussian.clear_columns();
  for (int j = 0; j < size; ++j) std::copy_n(&belief.root[j * size], size, gaussian.add_column());

  std::fill(outlook.corrections.begin(), outlook.corrections.end(), 0);
  bool is_finite = true;
  for (int t = 0; t < horizon; ++t) {
    for (int j = 0; j < layout.m; ++j) {
      const int at = layout.acting[j] + t * layout.m;
      acting_[j] = at < layout.n ? conditions.commands[at - layout.first_command]
                   : u           ? u[at - layout.n]
                                 : nominal_[j];
    }
    const Excitation given{acting_.data(), conditions.parameters.data() + t * layout.parameters};
    if (t == 0) plant.start_history(given, gaussian);
    if (is_finite)
      plant.predict(given, gaussian, x ? x + (t + 1) * layout.states : belief.x.data());
    is_finite = is_finite && gaussian.is_finite();
    double* const covariance = &outlook.covariance[(t + 1) * area];
    if (!is_finite) {  // the solve will leave this path, or fail by itself
      std::copy_n(covariance - area, area, covariance);
      continue;
    }
    plant.allow_for_curvature(gaussian);
    // With a long history that takes far longer than a step, so it waits for the columns to pile
    // up.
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
      for (int j = 0; j < size; ++j)
        outlook.corrections[(t * layout.sensors + i) * size + j] = factor * shared[j];
    }
    plant.normalize(gaussian.mean(), gaussian);
    gaussian.write_covariance(layout.states, covariance);
  }
  if (adapts_) adapt(belief, horizon, size, outlook);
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
