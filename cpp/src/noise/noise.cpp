#include "d3roc/noise.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "boundary/kernel_table.hpp"
#include "model/matrices.hpp"
#include "noise/spline_table.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

using detail::require;
using detail::require_size;

void validate(const GaussianProcess& process, std::size_t inputs) {
  const std::size_t count = process.weights.size();
  require(std::isfinite(process.offset) && std::isfinite(process.prior_variance) &&
              process.prior_variance >= 0,
          "a Gaussian process needs a finite offset and prior variance");
  require(inputs > 0 || count == 0, "a Gaussian process without inputs can have no centres");
  require_size(process.weights, count, "weights");
  require_size(process.centers, inputs * count, "centers");
  require_size(process.length_scales, count > 0 ? inputs : 0, "length_scales");
  require_size(process.projection, count > 0 ? process.projection.size() / count * count : 0,
               "projection");
  for (const double length : process.length_scales)
    detail::require_positive(length, "length_scales");
}

}  // namespace

Noise::Noise(std::vector<NoiseChannel> channels, std::vector<double> mixing, NoiseLabels labels)
    : channels_(std::move(channels)), mixing_(std::move(mixing)), labels_(std::move(labels)) {
  require_size(mixing_, channels_.size() * channels_.size(), "W");
  detail::require_convex(mixing_, size(), false, "W");
  mixing_factor_ = detail::square_root(mixing_, size());
  for (std::size_t i = 0; i < mixing_.size(); ++i) {
    is_diagonal_ = is_diagonal_ && (i % (channels_.size() + 1) == 0 || mixing_[i] == 0);
  }
  require(labels_.states >= 0 && labels_.controls >= 0 &&
              (labels_.names.empty() ||
               labels_.names.size() == std::size_t{0} + labels_.states + labels_.controls),
          "the noise's names do not fit its sizes");
  for (const NoiseChannel& channel : channels_) {
    require(channel.periodic.size() == channel.inputs.size(), "periodic needs one entry an input");
    require(std::isfinite(channel.floor) && channel.floor >= 0, "floor must not be negative");
    for (const int input : channel.inputs) {
      require(input >= 0 && input < (1 << 20), "inputs must be positions in (x, u)");
      input_extent_ = std::max(input_extent_, input + 1);
    }
    validate(channel.spread, channel.inputs.size());
    if (const auto& mean = channel.mean) validate(*mean, channel.inputs.size());
    const auto [rho, kappa] = channel.memory;
    require(std::abs(rho) < 1 && std::abs(rho - kappa) < 1,
            "a memory needs rho and rho - kappa between -1 and 1");
    has_memory_ = has_memory_ || kappa != 0;
    has_mean_ = has_mean_ || channel.mean.has_value();
    tables_.push_back(detail::tabulate(channel));
  }
}

Noise Noise::stationary(int size, std::vector<double> covariance, const std::vector<double>& mean,
                        NoiseLabels labels) {
  require(size > 0, "W must not be empty");
  std::vector<NoiseChannel> channels(size);
  if (!mean.empty()) require_size(mean, size, "mean");
  for (std::size_t j = 0; j < mean.size(); ++j) channels[j].mean = GaussianProcess{mean[j]};
  return {std::move(channels), std::move(covariance), std::move(labels)};
}

void Noise::evaluate(const double* z, std::size_t count, int width, double* mean,
                     double* variance) const {
  require(width >= input_extent_, "this noise depends on the controls, so u is needed");
  detail::kernels().evaluate_noise(*this, z, count, width, mean, variance);
}

}  // namespace d3roc
