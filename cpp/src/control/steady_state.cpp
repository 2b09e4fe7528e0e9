#include "control/steady_state.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "kernels/model/geometry.hpp"
#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

constexpr int kMostIterations = 30;
constexpr int kMostHalvings = 12;
// Of an unknown's weight. What the conditions leave open stays where it started.
constexpr double kDamping = 1e-9;
// Conditions that repeat or contradict one another are met by least squares.
constexpr double kSlack = 1e-10;

void add_last(const Vector& stages, Vector& weights) {
  const double* const last = &stages[stages.size() - weights.size()];
  for (std::size_t at = 0; at < weights.size(); ++at) weights[at] += last[at];
}

}  // namespace

StageWeights::StageWeights(const Problem& problem)
    : q(std::size_t{1} * problem.states() * problem.states()),
      r(std::size_t{1} * problem.controls() * problem.controls()),
      goal(problem.quadratic_costs().empty() ? Vector(problem.states()) : problem.goal()),
      u_ref(problem.u_ref()) {
  for (const QuadraticCost& term : problem.quadratic_costs()) {
    add_last(term.q, q);
    add_last(term.r, r);
  }
}

SteadyState::SteadyState(const Problem& problem, const Layout& layout)
    : problem_(problem),
      layout_(layout),
      n_(layout.states),
      size_(n_ + layout.m),
      weights_(problem),
      distance_(weights_.q),
      scales_(size_),
      dynamics_(problem.model(), layout),
      noise_(problem.system(), layout, dynamics_, 1, false),
      path_(noise_.make_path()),
      conditions_(usual_conditions(problem)),
      reference_(n_),
      motion_(n_),
      rows_(std::size_t{3} * n_),
      unknowns_(size_),
      trial_(size_),
      step_(size_ + n_),
      errors_(layout.n + layout.m),
      is_ignored_(n_),
      is_saturated_(size_),
      z_(layout.n + layout.m),
      a_(std::size_t{1} * layout.n * layout.n),
      b_(std::size_t{1} * layout.n * layout.m),
      map_slope_(noise_.map_slope_size()),
      system_(size_ + n_) {
  for (const QuadraticCost& term : problem.quadratic_costs()) {
    for (std::size_t at = 0; at < distance_.size(); ++at) distance_[at] += term.qf[at];
  }
  double mean = 0;
  for (int i = 0; i < n_; ++i) mean += distance_[i * (n_ + 1)] / n_;
  for (int i = 0; i < n_ && mean == 0; ++i) distance_[i * (n_ + 1)] = 1;
  for (int i = 0; i < size_; ++i) {
    const double own = i < n_ ? distance_[i * (n_ + 1)] : weights_.r[(i - n_) * (layout.m + 1)];
    scales_[i] = own > 0 ? own : mean > 0 ? mean : 1;
  }
  // The noise's mean lasts, but its memory fades, so that counts as zero here.
  noise_.assume(conditions_);
}

void SteadyState::assume(const Task& task, int horizon) {
  horizon_ = horizon;
  task_ = &task;
  is_known_ = false;
}

bool SteadyState::find(int stage) {
  const double* const row = task_->conditions->parameters.data() + stage * layout_.parameters;
  const bool is_same = read_reference(stage) && is_known_ &&
                       std::equal(row, row + layout_.model_parameters, parameters_);
  if (is_same) return is_found_;
  dynamics_.set_parameters(parameters_ = row);
  write_start();
  is_found_ = solve();
  if (!is_found_) write_start();
  evaluate(unknowns_);
  linearize();
  is_known_ = true;
  return is_found_;
}

// Returns whether it is as before.
bool SteadyState::read_reference(int stage) {
  const ModelShape& shape = problem_.model().shape();
  const int first = std::max(std::min(stage - 1, horizon_ - 2), 0);
  for (int k = 0; k < 3; ++k) {
    const int at = std::min(first + k, horizon_);
    std::copy_n(task_->reference ? task_->reference + at * n_ : weights_.goal.data(), n_,
                &rows_[k * n_]);
    baseline::move_near(shape, k == 0 ? task_->x0 : &rows_[(k - 1) * n_], &rows_[k * n_]);
  }
  const auto change = [&](int k, int i) { return rows_[(k + 1) * n_ + i] - rows_[k * n_ + i]; };
  double sizes[2] = {};
  double bend = 0;
  for (int i = 0; i < n_; ++i) {
    const double weight = distance_[i * (n_ + 1)];
    for (int k = 0; k < 2; ++k) sizes[k] += weight * change(k, i) * change(k, i);
    bend += weight * std::pow(change(1, i) - change(0, i), 2);
  }
  // Two changes that are alike are a motion. Else one is a set-point's step, and the less counts.
  const int least = sizes[1] < sizes[0] ? 1 : 0;
  const int along = bend < sizes[least] ? stage - first : least;
  unsteadiness_ = sizes[least] > 0 ? std::sqrt(bend / sizes[least]) : 0;
  bool is_same = true;
  for (int i = 0; i < n_; ++i) {
    const double ahead = (1 - along) * change(0, i) + along * change(1, i);
    const double motion = distance_[i * (n_ + 1)] > 0 ? ahead : 0;
    const double value = rows_[(stage - first) * n_ + i];
    is_same = is_same && value == reference_[i] && motion == motion_[i];
    reference_[i] = value;
    motion_[i] = motion;
  }
  return is_same;
}

// Where a state has no weight its reference may be anything, even outside the model's domain.
void SteadyState::write_start() {
  for (int i = 0; i < n_; ++i)
    unknowns_[i] = distance_[i * (n_ + 1)] > 0 ? reference_[i] : task_->x0[i];
  for (const auto& parts : problem_.model().shape().quaternions) {
    const bool is_given =
        std::any_of(parts.begin(), parts.end(), [&](int i) { return reference_[i] != 0; });
    for (const int i : parts) unknowns_[i] = is_given ? reference_[i] : task_->x0[i];
  }
  for (int j = 0; j < layout_.m; ++j) {
    double command = weights_.u_ref[j];
    if (!layout_.drives.empty() && problem_.has_steady_u_ref() && layout_.drives[j].gain != 0) {
      const Drive& drive = layout_.drives[j];
      const double drifted =
          drive.drift_slot < 0 ? 0 : task_->belief->hidden[drive.drift_slot - n_];
      command -= (drive.offset + drifted) / drive.gain;
    }
    unknowns_[n_ + j] = std::clamp(command, problem_.u_min()[j], problem_.u_max()[j]);
  }
  std::fill(is_saturated_.begin(), is_saturated_.end(), false);
}

bool SteadyState::solve() {
  std::fill(is_ignored_.begin(), is_ignored_.end(), false);
  if (!std::isfinite(evaluate(unknowns_))) return false;
  linearize();
  // Nothing depends on such a state, and nothing is asked of it: the position of a cruise control.
  for (int i = 0; i < n_; ++i) {
    bool is_free = distance_[i * (n_ + 1)] == 0;
    for (int row = 0; row < n_; ++row) is_free = is_free && slope(row, i) == 0;
    is_ignored_[i] = is_free;
  }
  double error = evaluate(unknowns_);
  const double first = error;
  for (int iteration = 0; iteration < kMostIterations; ++iteration) {
    if (error <= 1e-20 * first) return true;
    if (iteration > 0) linearize();
    find_step();
    double after = error;
    for (int halvings = 0; halvings < kMostHalvings && !(after < error); ++halvings) {
      for (int i = 0; i < size_; ++i) trial_[i] = unknowns_[i] + std::ldexp(step_[i], -halvings);
      for (int j = 0; j < layout_.m; ++j)
        trial_[n_ + j] = std::clamp(trial_[n_ + j], problem_.u_min()[j], problem_.u_max()[j]);
      for (const auto& parts : problem_.model().shape().quaternions) {
        const double length = std::hypot(std::hypot(trial_[parts[0]], trial_[parts[1]]),
                                         trial_[parts[2]], trial_[parts[3]]);
        for (const int i : parts) trial_[i] /= length;
      }
      after = evaluate(trial_);
    }
    // What is left is rounding, or a motion that no command makes.
    if (!(after < error)) return std::isfinite(step_[0]);
    unknowns_.swap(trial_);
    if (std::exchange(error, after) < 1.01 * after) return true;
  }
  return false;
}

// Writes z and the errors of steadiness, and returns their weighted square.
double SteadyState::evaluate(const Vector& unknowns) {
  std::copy_n(unknowns.data(), n_, z_.data());
  std::copy(task_->belief->hidden.begin(), task_->belief->hidden.end(), z_.begin() + n_);
  for (int at = layout_.first_command; at < layout_.n + layout_.m; ++at)
    z_[at] = unknowns[n_ + (at - layout_.first_command) % layout_.m];
  for (std::size_t j = 0; j < layout_.drives.size(); ++j) {
    if (const int slot = layout_.drives[j].lag_slot; slot >= 0) z_[slot] = unknowns[n_ + j];
  }
  if (!std::isfinite(std::accumulate(z_.begin(), z_.end(), 0.0))) return baseline::kInfinity;
  dynamics_.step(z_.data(), 0, errors_.data());
  if (problem_.noise().has_mean()) {
    noise_.evaluate(z_.data(), path_, 0, 1);
    noise_.add_bias(path_, 0, errors_.data());
  }
  difference(problem_.model().shape(), errors_.data(), z_.data(), errors_.data());
  double square = 0;
  for (int i = 0; i < n_; ++i) {
    errors_[i] = is_ignored_[i] ? 0 : errors_[i] - motion_[i];
    square += scales_[i] * errors_[i] * errors_[i];
  }
  return square;
}

void SteadyState::linearize() {
  for (const bool is_beside : {false, true}) {
    if (is_beside) baseline::point_beside(z_.data(), static_cast<int>(z_.size()), z_.data());
    std::fill(a_.begin(), a_.end(), 0);
    std::fill(b_.begin(), b_.end(), 0);
    dynamics_.jacobians<baseline::kDynamic>(z_.data(), 0, a_.data(), b_.data());
    if (problem_.noise().has_mean() && noise_.bias_varies())
      noise_.expand(z_.data(), path_, 0, map_slope_.data(), a_.data(), b_.data());
    if (std::isfinite(std::accumulate(a_.begin(), a_.end(), 0.0))) return;
  }
}

// Of an error of steadiness. A command that is held has filled its lag and its delay.
double SteadyState::slope(int row, int unknown) const {
  if (is_ignored_[row]) return 0;
  const double* const a = &a_[row * layout_.n];
  if (unknown < n_) return a[unknown] - (row == unknown ? 1 : 0);
  const int j = unknown - n_;
  const int lag = layout_.drives.empty() ? -1 : layout_.drives[j].lag_slot;
  const int acting = layout_.acting[j];
  return (acting < layout_.n ? a[acting] : b_[row * layout_.m + j]) + (lag < 0 ? 0 : a[lag]);
}

// A command that the step would push further past its limit stays there, and the step is found
// anew.
void SteadyState::find_step() {
  for (bool is_done = false; !is_done;) {
    for (int i = 0; i < size_ + n_; ++i) std::fill_n(&system_(i, 0), size_ + n_, 0.0);
    std::fill(step_.begin(), step_.end(), 0);
    double largest = 1e-200;
    for (int i = 0; i < n_; ++i) {
      double reach = 0;
      for (int j = 0; j < size_; ++j) {
        const double entry = is_saturated_[j] ? 0 : slope(i, j);
        system_(size_ + i, j) = system_(j, size_ + i) = entry;
        reach += entry * entry / scales_[j];
      }
      for (int j = 0; j < n_; ++j) {
        system_(i, j) = distance_[i * n_ + j];
        step_[i] -= distance_[i * n_ + j] * (unknowns_[j] - reference_[j]);
      }
      system_(size_ + i, size_ + i) = -kSlack * reach;
      step_[size_ + i] = -errors_[i];
      largest = std::max(reach * scales_[i], largest);
    }
    for (int i = 0; i < n_; ++i)
      system_(size_ + i, size_ + i) -= kSlack * kSlack * largest / scales_[i];
    // However dear the commands are, it is the state that has to be met.
    double effect = 0;
    for (int j = n_; j < size_; ++j) {
      for (int i = 0; i < n_; ++i)
        effect = std::max(scales_[i] * std::pow(slope(i, j), 2) / scales_[j], effect);
    }
    for (int j = 0; j < size_; ++j)
      system_(j, j) += kDamping * scales_[j] * (j >= n_ && effect > 0 ? std::min(effect, 1.0) : 1);
    // A quaternion keeps its length.
    for (const auto& parts : problem_.model().shape().quaternions) {
      for (const int i : parts) {
        for (const int j : parts)
          system_(i, j) += unknowns_[i] * unknowns_[j] * scales_[parts[0]] / kSlack;
      }
    }
    system_.factorize();
    system_.solve(step_.data());
    is_done = true;
    for (int j = 0, at = n_; j < layout_.m; ++j, ++at) {
      const double limit = step_[at] > 0 ? problem_.u_max()[j] : problem_.u_min()[j];
      if (is_saturated_[at] || step_[at] == 0 || unknowns_[at] != limit) continue;
      is_saturated_[at] = true;
      is_done = false;
    }
  }
  std::fill(is_saturated_.begin(), is_saturated_.end(), false);
}

}  // namespace d3roc::detail
