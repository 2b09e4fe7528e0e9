#include "estimation/lane_inputs.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>

#include "boundary/equations.hpp"
#include "model/correction.hpp"

namespace d3roc::detail {

bool fits_lanes(const AlignedLog& log) {
  const System& system = log.loop().system;
  const LoggedRows& rows = log.rows();
  const int n = system.states();
  if (!rows.start || !rows.start_covariance || rows.rows == 0) return false;
  for (int at = 0; at < n * n; ++at) {
    const double entry = rows.start_covariance[at];
    if (at % (n + 1) == 0 ? !(entry >= 0) : entry != 0) return false;
  }
  const auto is_exact = [](double sigma) { return sigma < 1e-100; };
  const std::vector<double>& sigmas = system.sensors().sigma;
  const double* const own_end = rows.sigmas ? rows.sigmas + rows.rows * sigmas.size() : nullptr;
  return system.varying().empty() && !system.noise().has_mean() &&
         system.noise().input_extent() == 0 && !widens_noise(system) &&
         std::none_of(sigmas.begin(), sigmas.end(), is_exact) &&
         std::none_of(rows.sigmas, own_end, is_exact);
}

bool share_lanes(const AlignedLog& one, const AlignedLog& other) {
  const auto traits = [](const AlignedLog& log) {
    const System& system = log.loop().system;
    const Equations& equations = Equations::of(system.model());
    const auto& tapes = equations.tapes;
    const Tape& readings = system.sensors().value;
    return std::tuple(equations.kind, equations.dt, equations.is_fixed_linear(),
                      tapes ? &tapes->step.program() : nullptr,
                      readings.empty() ? nullptr : &readings.program(), system.sensors().states,
                      system.model().shape().noise_map_columns, log.loop().parameters.size(),
                      log.rows().parameters != nullptr, log.rows().sigmas != nullptr);
  };
  return traits(one) == traits(other) &&
         differ_only_in_weights(one.loop().system.correction().get(),
                                other.loop().system.correction().get());
}

LaneInputs::LaneInputs(const AlignedLog& log)
    : log_(log), layout_(log.loop()), integrator_(make_integrator(log.loop().system.model())) {
  const Noise& noise = log.loop().system.noise();
  const std::size_t c = noise.size();
  std::vector<double> mean(c);
  std::vector<double> variances(c);
  noise.evaluate(mean.data(), 1, 0, mean.data(), variances.data());
  noise_root_.resize(c * c);
  for (std::size_t at = 0; at < c * c; ++at) {
    const double mixing =
        noise.is_diagonal() ? std::sqrt(noise.mixing()[at]) : noise.mixing_factor()[at];
    noise_root_[at] = std::sqrt(variances[at / c]) * mixing;
  }
}

FilterRun LaneInputs::make_run(double* values, double* deviations) const {
  const System& system = log_.loop().system;
  const LoggedRows& rows = log_.rows();
  return {&system,
          &layout_,
          integrator_ ? integrator_.get() : &system.model(),
          noise_root_.data(),
          rows.rows,
          rows.measurements,
          rows.controls,
          rows.parameters,
          rows.sigmas,
          rows.start,
          rows.start_covariance,
          values,
          deviations};
}

}  // namespace d3roc::detail
