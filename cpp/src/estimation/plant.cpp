#include "estimation/plant.hpp"

#include <algorithm>
#include <cmath>

#include "boundary/filter_run.hpp"
#include "boundary/kernel_table.hpp"
#include "estimation/conditions.hpp"
#include "estimation/sum_of_squares.hpp"
#include "kernels/model/geometry.hpp"
#include "kernels/simd/vector_products.hpp"
#include "model/correction.hpp"

namespace d3roc::detail {
namespace {

// While the model is suspect, each command is uncertain by this many steps of its offset's drift.
constexpr double kDoubtInCommands = 5;

int first_slow_of(const Layout& layout) {
  int first = layout.states;
  for (const Drive& drive : layout.drives) first += drive.lag_slot >= 0 ? 1 : 0;
  return first;
}

bool is_finite(const std::vector<double>& values) {
  return std::isfinite(sum_of_squares(values.data(), values.size()));
}

}  // namespace

Plant::Plant(const Loop& loop)
    : loop_(loop),
      layout_(loop),
      first_slow_(first_slow_of(layout_)),
      dynamics_(loop.system.model(), layout_),
      noise_(loop.system, layout_, dynamics_, 1, false),
      function_(loop.system.sensors().size() > 0 ? loop.system.sensors()
                                                 : exact_sensors(loop.system.model()),
                loop.system.model().shape()),
      history_(loop.system, layout_.estimated()),
      partial_(loop),
      varying_(loop, layout_, std::max(layout_.n, sensors().size())),
      path_(noise_.make_path()),
      conditions_(nominal_conditions(loop)),
      z_(layout_.n + layout_.m),
      next_(z_),
      a_(std::size_t{1} * layout_.n * layout_.n + kWidestPiece),
      b_(std::size_t{1} * layout_.n * layout_.m),
      map_slope_(noise_.map_slope_size()),
      noise_shares_(layout_.estimated()),
      slow_noise_(layout_.estimated()),
      transition_(layout_.estimated(), layout_.estimated()),
      point_(layout_.states + layout_.m),
      expected_(sensors().size()),
      by_point_(expected_.size() * point_.size()),
      prompt_slopes_(expected_.size() * layout_.estimated()),
      slopes_(layout_.history > 0 ? expected_.size() * layout_.with_history() : 0),
      sigmas_(sensors().sigma) {}

Gaussian Plant::make_gaussian(int extras) const {
  const int size = layout_.with_history();
  const int quaternions = static_cast<int>(loop_.system.model().shape().quaternions.size());
  // A start or a step, a radius, a jump of each sensor, and an estimate of the user's own.
  const int capacity = 2 * size + extras + layout_.c + 2 * layout_.m + quaternions +
                       sensors().size() + 2 * layout_.states;
  return {size, capacity, extras};
}

void Plant::load(const Excitation& given, const double* s) {
  std::copy_n(s, layout_.first_command, z_.data());
  for (int j = 0; j < layout_.m; ++j) z_[layout_.acting[j]] = given.acting[j];
  for (int i = 0; i < layout_.k; ++i)
    conditions_.disturbance[layout_.remembered[i]] = s[layout_.first_command + i];
  parameters_ = varying_.row(given.parameters, s);
  dynamics_.set_parameters(parameters_);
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
          std::sqrt(kStepsOfDrift) * loop_.system.actuators().drift[j];
  }
  varying_.start(s);
  for (int i = 0; i < layout_.varying; ++i)
    belief.add_column()[layout_.first_varying() + i] = loop_.system.varying()[i].error;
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

baseline::Dynamics<double>& Plant::dynamics_for(double share) {
  return share == 1 ? dynamics_ : partial_.lasting(share, parameters_);
}

double Plant::memory_after(double steps, int place) const {
  const double rho = noise_.rho()[place];
  if (steps == 1) return rho;
  return rho > 0 || steps > 1 ? std::pow(rho, steps) : steps * rho + 1 - steps;
}

void Plant::move(double share, double* s, const double* next_x) {
  if (next_x) {
    dynamics_for(share).step_actuators(z_.data(), next_.data());
  } else {
    dynamics_for(share).step(z_.data(), 0, next_.data());
  }
  std::copy_n(next_.data(), layout_.first_command, s);
  if (noise_.has_bias() && share == 1) noise_.add_bias(path_, 0, s);
  if (noise_.has_bias() && share != 1) {
    std::fill(next_.begin(), next_.end(), 0);
    noise_.add_bias(path_, 0, next_.data());
    for (int i = 0; i < layout_.states; ++i) s[i] += share * next_[i];
  }
  if (next_x) std::copy_n(next_x, layout_.states, s);
  for (int i = 0; i < layout_.k; ++i) s[layout_.first_command + i] *= memory_after(share, i);
}

void Plant::step(const Excitation& given, double* s) {
  load(given, s);
  move(given.share, s);
  for (const auto& parts : loop_.system.model().shape().quaternions) {
    const double length =
        std::hypot(std::hypot(s[parts[0]], s[parts[1]]), s[parts[2]], s[parts[3]]);
    for (const int i : parts) s[i] /= length;
  }
  if (layout_.history == 0) return;
  history_.shift(given.share, s, true);
  measure_promptly(given, s, false);
  for (const int i : history_.sensors()) s[history_.present(i)] = expected_[i];
}

bool Plant::linearize_at(const double* z, double share) {
  std::fill(a_.begin(), a_.end(), 0);
  std::fill(b_.begin(), b_.end(), 0);
  dynamics_for(share).jacobians<baseline::kDynamic>(z, 0, a_.data(), b_.data());
  if (!noise_.bias_varies()) return is_finite(a_);
  // `expand` adds the bias of a whole step.
  const auto scale = [&](double factor) {
    for (auto* matrix : {&a_, &b_}) {
      for (std::size_t i = 0; factor != 1 && i < matrix->size(); ++i) (*matrix)[i] *= factor;
    }
  };
  scale(1 / share);
  noise_.expand(z, path_, 0, map_slope_.data(), a_.data(), b_.data());
  scale(share);
  return is_finite(a_);
}

void Plant::linearize(double share) {
  if (linearize_at(z_.data(), share)) return;
  linearize_at(baseline::point_beside(z_.data(), static_cast<int>(z_.size()), next_.data()), share);
}

// A slow state's variance grows with the time. A fast one forgets as it goes, and has all of a
// step's variance long before the step is over.
void Plant::share_noise(double share) {
  const auto forgotten = [&](int i) { return 1 - std::pow(a_[i * (layout_.n + 1)], 2); };
  for (int i = 0; i < layout_.states; ++i) noise_shares_[i] = forgotten(i);
  linearize(share);
  for (int i = 0; i < layout_.estimated(); ++i) {
    const bool forgets = i < layout_.states && noise_shares_[i] > 1e-3;
    noise_shares_[i] =
        std::sqrt(forgets ? std::clamp(forgotten(i) / noise_shares_[i], share, 1.0) : share);
  }
}

void Plant::predict(const Excitation& given, Gaussian& belief, const double* next_x,
                    const double* jacobian) {
  load(given, belief.mean());
  if (jacobian) std::copy_n(jacobian, layout_.n * layout_.n, a_.data());
  if (!jacobian || !is_finite(a_)) linearize(1);
  if (given.share == 1) {
    std::fill(noise_shares_.begin(), noise_shares_.end(), 1);
  } else {
    share_noise(given.share);
  }
  move(given.share, belief.mean(), next_x);
  write_transition(given.share);
  belief.transform(transition_, layout_.estimated());
  add_shocks(given, belief);
  normalize(belief.mean(), belief);
  if (layout_.history == 0) return;
  share_ = given.share;
  history_.shift(share_, belief.mean(), true);
  for (int j = 0; j < belief.columns(); ++j) history_.shift(share_, belief.column(j), false);
  record(given, belief);
}

void Plant::propagate(const double* error, double* next) const {
  const int size = layout_.estimated();
  std::fill_n(next, size, 0.0);
  for (int j = 0; j < size; ++j) {
    for (int i = 0; i < size; ++i) next[i] += transition_[j][i] * error[j];
  }
  std::copy_n(error + size, layout_.history, next + size);
  history_.shift(share_, next, false);
  for (const int i : history_.sensors()) next[history_.present(i)] = prompt_error(i, next);
}

double Plant::command_slope(int row, int control) const {
  const int slot = layout_.acting[control];
  return slot < layout_.n ? a_[row * layout_.n + slot] : b_[row * layout_.m + control];
}

void Plant::write_transition(double share) {
  const int size = layout_.estimated();
  const int moved = layout_.first_command;
  using Matrix = baseline::View<double, baseline::kDynamic, baseline::kDynamic>;
  set_transpose(Matrix{transition_[0], moved, moved, size},
                Matrix{a_.data(), moved, moved, layout_.n});
  if (layout_.k > 0) {
    Matrix coupling{transition_[moved], size, layout_.k};
    noise_.write_coupling(path_, 0, coupling);
    for (int j = 0; j < layout_.k; ++j) {
      for (int i = 0; i < layout_.states && share != 1; ++i) coupling(i, j) *= share;
      coupling(moved + j, j) = memory_after(share, j);
    }
  }
  for (int i = layout_.first_varying(); i < size; ++i) transition_[i][i] = 1;
  varying_.differentiate(
      layout_.states, [&](double* next) { dynamics_for(share).step(z_.data(), 0, next); },
      [&](int column, int row, double slope) { transition_[column][row] = slope; });
}

// Where the correction has faded, the offset has to learn what it did.
double Plant::drift_of(std::size_t control) const {
  const double drift = system().actuators().drift[control];
  if (!widens_noise(system())) return drift;
  const double extra = layout_.correction->extra_variances()[control];
  return std::sqrt(drift * drift + path_.ignorance[0][0] * extra);
}

void Plant::add_shocks(const Excitation& given, Gaussian& belief) {
  double* const scale = noise_shares_.data();
  for (int i = 0; i < layout_.estimated(); ++i)
    scale[i] *= i < first_slow_ ? given.inflation : given.slow_inflation;
  const int moved = layout_.first_command;
  std::fill(slow_noise_.begin(), slow_noise_.end(), 0);
  for (int j = 0; j < layout_.c; ++j) {
    const double* shock = path_.factor[0] + j * (layout_.n + layout_.k);
    double* const column = belief.add_column();
    for (int i = 0; i < layout_.states; ++i) column[i] = scale[i] * shock[i];
    for (int i = 0; i < layout_.k; ++i) {
      column[moved + i] = scale[moved + i] * shock[layout_.n + i];
      slow_noise_[moved + i] += shock[layout_.n + i] * shock[layout_.n + i];
    }
  }
  for (int i = layout_.first_command; i < layout_.first_varying(); ++i)
    slow_noise_[i] = std::sqrt(slow_noise_[i]);
  const auto add_drift = [&](int slot, double drift) {
    belief.add_column()[slot] = scale[slot] * (slow_noise_[slot] = drift);
  };
  for (std::size_t j = 0; j < layout_.drives.size(); ++j) {
    const int slot = layout_.drives[j].drift_slot;
    if (slot < 0) continue;
    add_drift(slot, drift_of(j));
    if (given.inflation == 1) continue;
    double* const column = belief.add_column();
    for (int i = 0; i < layout_.states; ++i)
      column[i] =
          (given.inflation - 1) * kDoubtInCommands * slow_noise_[slot] * transition_[slot][i];
  }
  for (int i = 0; i < layout_.varying; ++i)
    add_drift(layout_.first_varying() + i, loop_.system.varying()[i].drift);
}

double Plant::latency(const Excitation& given, int sensor) const {
  if (given.latencies && !std::isnan(given.latencies[sensor])) return given.latencies[sensor];
  return layout_.history > 0 ? system().latency()[sensor] : 0;
}

void Plant::measure(const Excitation& given, const double* s, bool wants_slopes) {
  measure_promptly(given, s, wants_slopes);
  for (int i = 0; i < sensors().size(); ++i) {
    const bool has_own = given.sigmas && !std::isnan(given.sigmas[i]);
    sigmas_[i] = has_own ? given.sigmas[i] : sensors().sigma[i];
    if (layout_.history == 0) continue;
    double* const row = &slopes_[i * layout_.with_history()];
    const double age = std::min<double>(latency(given, i), history_.depth(i));
    std::fill_n(row, layout_.with_history(), 0.0);
    if (age > 0) {
      expected_[i] = history_.read(i, age, s, row);
    } else {
      std::copy_n(prompt_slope(i), layout_.estimated(), row);
    }
  }
}

double Plant::prompt_error(int sensor, const double* error) const {
  return baseline::row_times(prompt_slope(sensor), error, layout_.estimated());
}

void Plant::record(const Excitation& given, Gaussian& belief) {
  if (layout_.history == 0) return;
  measure_promptly(given, belief.mean(), true);
  for (const int i : history_.sensors()) {
    const int place = history_.present(i);
    belief.mean()[place] = expected_[i];
    for (int j = 0; j < belief.columns(); ++j)
      belief.column(j)[place] = prompt_error(i, belief.column(j));
  }
}

void Plant::forget_past(int sensor, Gaussian& belief) const {
  history_.fill(sensor, belief.mean());
  for (int j = 0; j < belief.columns(); ++j) history_.fill(sensor, belief.column(j));
}

void Plant::start_history(const Excitation& given, Gaussian& belief) {
  record(given, belief);
  for (const int i : history_.sensors()) forget_past(i, belief);
}

void Plant::realign_history(Gaussian& belief) const {
  for (const int i : history_.sensors()) {
    for (int j = 0; j < belief.columns(); ++j)
      history_.move_to(i, prompt_error(i, belief.column(j)), belief.column(j));
  }
}

void Plant::measure_promptly(const Excitation& given, const double* s, bool wants_slopes) {
  const int n = layout_.states;
  const int m = layout_.m;
  const double* parameters = varying_.row(given.parameters, s);
  // Sensors that read states have the same slopes everywhere.
  wants_slopes = wants_slopes && !(has_slopes_ && sensors().value.empty());
  has_slopes_ = has_slopes_ || wants_slopes;
  std::copy_n(s, n, point_.data());
  for (int j = 0; j < m; ++j) {
    const double command = given.acting[j];
    point_[n + j] = layout_.drives.empty() ? command : layout_.drives[j].effect(s, command, 1);
  }
  function_.evaluate(point_.data(), parameters, expected_.data(),
                     wants_slopes ? by_point_.data() : nullptr);
  if (!wants_slopes) return;
  if (!is_finite(by_point_)) {
    baseline::point_beside(point_.data(), n + m, point_.data());
    function_.evaluate(point_.data(), parameters, expected_.data(), by_point_.data());
  }
  for (int i = 0; i < sensors().size(); ++i) {
    const double* by_point = &by_point_[i * (n + m)];
    double* const row = &prompt_slopes_[i * layout_.estimated()];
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
        prompt_slopes_[row * layout_.estimated() + column] = slope;
      });
}

void Plant::allow_for_curvature(Gaussian& belief) const {
  for (const auto& parts : loop_.system.model().shape().quaternions) {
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
  for (const auto& parts : loop_.system.model().shape().quaternions) {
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
