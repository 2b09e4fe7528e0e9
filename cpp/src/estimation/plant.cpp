#include "estimation/plant.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "d3roc/solver.hpp"
#include "kernels/model/geometry.hpp"

namespace d3roc::detail {
namespace {

// At the start an offset may have drifted for this many steps.
constexpr double kStepsOfDrift = 100;

bool sum_is_finite(const std::vector<double>& values) {
  return std::isfinite(std::accumulate(values.begin(), values.end(), 0.0));
}

}  // namespace

Plant::Plant(const Problem& problem)
    : problem_(problem),
      layout_(problem),
      dynamics_(problem.model(), layout_),
      noise_(problem, layout_, dynamics_, 1, false),
      function_(problem.sensors().size() > 0 ? problem.sensors() : exact_sensors(problem.model()),
                problem.model().shape()),
      partial_(problem.model().shape(), layout_),
      varying_(problem, layout_, std::max(layout_.n, sensors().size())),
      path_(noise_.make_path()),
      conditions_(usual_conditions(problem)),
      z_(layout_.n + layout_.m),
      next_(z_),
      a_(std::size_t{1} * layout_.n * layout_.n),
      b_(std::size_t{1} * layout_.n * layout_.m),
      map_slope_(noise_.map_slope_size()),
      transition_(layout_.estimated(), layout_.estimated()),
      point_(layout_.states + layout_.m),
      expected_(sensors().size()),
      by_point_(expected_.size() * point_.size()),
      slopes_(expected_.size() * layout_.estimated()) {}

Gaussian Plant::make_gaussian(bool has_passengers) const {
  const int size = layout_.estimated();
  const int quaternions = static_cast<int>(problem_.model().shape().quaternions.size());
  // A start or a step, a radius, a jump of each sensor, and an estimate of the user's own.
  const int capacity = size + layout_.c + layout_.m + layout_.varying + quaternions +
                       sensors().size() + 2 * layout_.states;
  return {size, capacity, has_passengers ? size : 0};
}

void Plant::load(const Excitation& given, const double* s) {
  std::copy_n(s, layout_.first_command, z_.data());
  for (int j = 0; j < layout_.m; ++j) z_[layout_.acting[j]] = given.acting[j];
  for (int i = 0; i < layout_.k; ++i)
    conditions_.disturbance[layout_.remembered[i]] = s[layout_.first_command + i];
  dynamics_.set_parameters(varying_.row(given.parameters, s));
  if (noise_.assume(conditions_) || noise_.varies()) noise_.evaluate(z_.data(), path_, 0, 1);
}

void Plant::assume_hidden(const Excitation& given, Gaussian& belief) {
  double* const s = belief.mean();
  std::fill(s + layout_.states, s + belief.size(), 0);
  for (std::size_t j = 0; j < layout_.drives.size(); ++j) {
    const Drive& drive = layout_.drives[j];
    if (drive.lag_slot >= 0) s[drive.lag_slot] = given.acting[j];
    if (drive.drift_slot >= 0)
      belief.add_column()[drive.drift_slot] =
          std::sqrt(kStepsOfDrift) * problem_.actuators().drift[j];
  }
  varying_.start(s);
  for (int i = 0; i < layout_.varying; ++i)
    belief.add_column()[layout_.first_varying() + i] = problem_.varying()[i].error;
  load(given, s);
  const int a = layout_.n + layout_.k;
  for (int i = 0; i < layout_.k; ++i) {
    double variance = 0;
    for (int j = 0; j < layout_.c; ++j)
      variance += std::pow(path_.factor[0][j * a + layout_.n + i], 2);
    const double rho = noise_.rho()[i];
    belief.add_column()[layout_.first_command + i] = std::sqrt(variance / (1 - rho * rho));
  }
}

void Plant::move(double share, double* s) {
  const auto step = [&](const double* z, double* next) {
    dynamics_.step(z, 0, next);
    if (noise_.has_bias()) noise_.add_bias(path_, 0, next);
  };
  partial_.take(z_.data(), share, step, next_.data());
  std::copy_n(next_.data(), layout_.first_command, s);
  for (int i = 0; i < layout_.k; ++i)
    s[layout_.first_command + i] *= share * noise_.rho()[i] + (1 - share);
}

void Plant::step(const Excitation& given, double* s) {
  load(given, s);
  move(given.share, s);
  for (const auto& parts : problem_.model().shape().quaternions) {
    const double length =
        std::hypot(std::hypot(s[parts[0]], s[parts[1]]), s[parts[2]], s[parts[3]]);
    for (const int i : parts) s[i] /= length;
  }
}

bool Plant::linearize(const double* z) {
  std::fill(a_.begin(), a_.end(), 0);
  std::fill(b_.begin(), b_.end(), 0);
  dynamics_.jacobians<baseline::kDynamic>(z, 0, a_.data(), b_.data());
  if (noise_.bias_varies()) noise_.expand(z, path_, 0, map_slope_.data(), a_.data(), b_.data());
  return sum_is_finite(a_);
}

void Plant::predict(const Excitation& given, Gaussian& belief, const double* next_x) {
  load(given, belief.mean());
  if (!linearize(z_.data()))
    linearize(baseline::point_beside(z_.data(), static_cast<int>(z_.size()), next_.data()));
  move(given.share, belief.mean());
  if (next_x) std::copy_n(next_x, layout_.states, belief.mean());
  write_transition(given.share);
  belief.transform(transition_);
  add_shocks(given.share, belief);
  normalize(belief.mean(), belief);
}

void Plant::write_transition(double share) {
  const int size = layout_.estimated();
  const int moved = layout_.first_command;
  for (int j = 0; j < moved; ++j) {
    for (int i = 0; i < moved; ++i) transition_[j][i] = a_[i * layout_.n + j];
  }
  if (layout_.k > 0) {
    baseline::View<double, baseline::kDynamic, baseline::kDynamic> coupling{transition_[moved],
                                                                            size, layout_.k};
    noise_.write_coupling(path_, 0, coupling);
    for (int i = 0; i < layout_.k; ++i) coupling(moved + i, i) = noise_.rho()[i];
  }
  for (int i = layout_.first_varying(); i < size; ++i) transition_[i][i] = 1;
  varying_.differentiate(
      layout_.states, [&](double* next) { dynamics_.step(z_.data(), 0, next); },
      [&](int column, int row, double slope) { transition_[column][row] = slope; });
  for (int j = 0; j < size && share != 1; ++j) {
    for (int i = 0; i < size; ++i) transition_[j][i] *= share;
    transition_[j][j] += 1 - share;
  }
}

void Plant::add_shocks(double share, Gaussian& belief) const {
  const double scale = std::sqrt(share);
  for (int j = 0; j < layout_.c; ++j) {
    const double* shock = path_.factor[0] + j * (layout_.n + layout_.k);
    double* const column = belief.add_column();
    for (int i = 0; i < layout_.first_varying(); ++i)
      column[i] = scale * shock[layout_.value_slot(i)];
  }
  for (std::size_t j = 0; j < layout_.drives.size(); ++j) {
    const int slot = layout_.drives[j].drift_slot;
    if (slot >= 0) belief.add_column()[slot] = scale * problem_.actuators().drift[j];
  }
  for (int i = 0; i < layout_.varying; ++i)
    belief.add_column()[layout_.first_varying() + i] = scale * problem_.varying()[i].drift;
}

void Plant::measure(const Excitation& given, const double* s, bool wants_slopes) {
  const int n = layout_.states;
  const int m = layout_.m;
  const double* parameters = varying_.row(given.parameters, s);
  std::copy_n(s, n, point_.data());
  for (int j = 0; j < m; ++j) {
    const double command = given.acting[j];
    point_[n + j] = layout_.drives.empty() ? command : layout_.drives[j].effect(s, command, 1);
  }
  function_.evaluate(point_.data(), parameters, expected_.data(),
                     wants_slopes ? by_point_.data() : nullptr);
  if (!wants_slopes) return;
  if (!sum_is_finite(by_point_)) {
    baseline::point_beside(point_.data(), n + m, point_.data());
    function_.evaluate(point_.data(), parameters, expected_.data(), by_point_.data());
  }
  for (int i = 0; i < sensors().size(); ++i) {
    const double* by_point = &by_point_[i * (n + m)];
    double* const row = &slopes_[i * layout_.estimated()];
    std::copy_n(by_point, n, row);
    for (std::size_t j = 0; j < layout_.drives.size(); ++j) {
      const Drive& drive = layout_.drives[j];
      if (drive.lag_slot >= 0) row[drive.lag_slot] = drive.gain * by_point[n + j];
      if (drive.drift_slot >= 0) row[drive.drift_slot] = by_point[n + j];
    }
  }
  if (sensors().value.empty()) return;
  varying_.differentiate(
      sensors().size(),
      [&](double* values) { function_.evaluate(point_.data(), parameters, values, nullptr); },
      [&](int column, int row, double slope) {
        slopes_[row * layout_.estimated() + column] = slope;
      });
}

void Plant::allow_for_curvature(Gaussian& belief) const {
  for (const auto& parts : problem_.model().shape().quaternions) {
    double square = 0;
    for (const int i : parts) square += belief.variance(i);
    double* const radius = belief.add_column();
    for (const int i : parts) radius[i] = std::min(square, 1.0) * belief.mean()[i];
  }
}

// An error loses its part along the old radius p, and then turns with it to the new one q.
void Plant::normalize(const double* before, Gaussian& belief) const {
  using Four = std::array<double, 4>;
  varying_.keep_within_limits(belief.mean());
  for (const auto& parts : problem_.model().shape().quaternions) {
    const auto overlap = [&](const Four& unit, const double* s) {
      return unit[0] * s[parts[0]] + unit[1] * s[parts[1]] + unit[2] * s[parts[2]] +
             unit[3] * s[parts[3]];
    };
    const auto unit = [&](const double* s) {
      Four q{s[parts[0]], s[parts[1]], s[parts[2]], s[parts[3]]};
      const double length = std::sqrt(overlap(q, s));
      for (double& part : q) part /= length;
      return length > 0 ? q : Four{1, 0, 0, 0};
    };
    const Four p = unit(before);
    const Four q = unit(belief.mean());
    for (int i = 0; i < 4; ++i) belief.mean()[parts[i]] = q[i];
    const double cosine = overlap(p, belief.mean());
    for (int j = 0; j < belief.columns(); ++j) {
      double* const error = belief.column(j);
      const double radial = overlap(p, error);
      for (int i = 0; i < 4; ++i) error[parts[i]] -= radial * p[i];
      const double turn = overlap(q, error) / std::max(1 + cosine, 1e-9);
      for (int i = 0; i < 4; ++i) error[parts[i]] -= turn * (p[i] + q[i]);
    }
  }
}

}  // namespace d3roc::detail
