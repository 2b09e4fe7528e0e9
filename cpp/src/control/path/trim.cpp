#include "control/path/trim.hpp"

#include <algorithm>
#include <cmath>

#include "boundary/engine.hpp"
#include "estimation/conditions.hpp"
#include "kernels/model/geometry.hpp"
#include "model/geometry.hpp"

namespace d3roc::detail {
namespace {

// The move comes first: a state that cannot be steady, such as a battery's, must not slow it.
constexpr double kWeightOfSteadiness = 0.01;
// Of the move's length. Where the robot can go any way it faces, this alone decides.
constexpr double kStiffnessOfHeading = 0.01;
constexpr double kLeastDamping = 1e-10;
constexpr int kMostTrimSteps = 30;

}  // namespace

std::vector<double> nominal_point(const Problem& problem) {
  std::vector<double> point = problem.goal();
  point.resize(problem.states());
  for (const auto& parts : problem.model().shape().quaternions) {
    const auto is_zero = [&](int i) { return point[i] == 0; };
    if (std::all_of(parts.begin(), parts.end(), is_zero)) point[parts[0]] = 1;
  }
  std::vector<double> command(problem.controls());
  assume_commands(loop_of(problem), nullptr, command);
  point.insert(point.end(), command.begin(), command.end());
  return point;
}

Trim::Trim(const Problem& problem, const std::vector<int>& coordinates, int heading)
    : bare_(System(problem.system().shared_model(), problem.system().shared_noise())
                .with_correction(problem.system().correction())),
      layout_(Loop::without_task(bare_)),
      dynamics_(problem.model(), layout_),
      heading_(heading),
      steady_weights_(layout_.n, kWeightOfSteadiness),
      is_coordinate_(layout_.n + layout_.m),
      scales_(2 * is_coordinate_.size()),
      errors_(layout_.n),
      jacobians_(layout_.n * is_coordinate_.size()),
      slopes_(jacobians_),
      step_(is_coordinate_.size()),
      trial_(step_),
      system_(layout_.n + layout_.m) {
  dynamics_.set_parameters(problem.model().step_parameters().values.data());
  for (const int i : coordinates) is_coordinate_[i] = true, steady_weights_[i] = 1;
  if (heading >= 0) steady_weights_[heading] = 1;
}

double Trim::hold_steady(const double* move, double bearing, double* point) {
  move_ = move;
  next_ = nullptr;
  bearing_ = bearing;
  double square = 1e-12;
  for (int i = 0; i < layout_.n; ++i) square += is_coordinate_[i] ? move[i] * move[i] : 0;
  stiffness_ = heading_ >= 0 ? kStiffnessOfHeading * kStiffnessOfHeading * square : 0;
  return std::sqrt(minimize(point));
}

void Trim::steer_to(const double* next, double* point) {
  move_ = nullptr;
  next_ = next;
  stiffness_ = 0;
  minimize(point);
}

double Trim::minimize(double* point) {
  double damping = kLeastDamping;
  double least = find_errors(point);
  const double first = least;
  for (int i = 0; i < kMostTrimSteps && least > 1e-10 * first; ++i) {
    write_normal_equations(point, damping);
    system_.factorize();
    system_.solve(step_.data());
    for (std::size_t j = 0; j < trial_.size(); ++j) trial_[j] = point[j] + step_[j];
    for (const auto& parts : bare_.model().shape().quaternions) {
      const double length = std::hypot(std::hypot(trial_[parts[0]], trial_[parts[1]]),
                                       trial_[parts[2]], trial_[parts[3]]);
      for (const int j : parts) trial_[j] /= move_ ? length : 1;
    }
    const double square = find_errors(trial_.data());
    if (std::abs(square - least) <= 1e-4 * least + 1e-24) break;
    if (square < least) {
      least = square;
      std::copy(trial_.begin(), trial_.end(), point);
      damping = std::max(damping / 30, kLeastDamping);
    } else {
      find_errors(point);
      damping = std::max(30 * damping, 1e-4);
    }
  }
  return least;
}

double Trim::find_errors(const double* point) {
  dynamics_.step(point, 0, errors_.data());
  difference(bare_.model().shape(), errors_.data(), move_ ? point : next_, errors_.data());
  for (int i = 0; i < layout_.n && move_; ++i)
    errors_[i] = steady_weights_[i] * (errors_[i] - move_[i]);
  const double slip = stiffness_ > 0 ? point[heading_] - bearing_ : 0;
  return baseline::row_times(errors_.data(), errors_.data(), layout_.n) + stiffness_ * slip * slip;
}

void Trim::write_normal_equations(const double* point, double damping) {
  const int n = layout_.n;
  const int size = n + layout_.m;
  double* const a = jacobians_.data();
  dynamics_.jacobians<baseline::kDynamic>(point, 0, a, a + n * n);
  if (!std::isfinite(baseline::row_times(a, a, n * size)))
    dynamics_.jacobians<baseline::kDynamic>(baseline::point_beside(point, size, trial_.data()), 0,
                                            a, a + n * n);
  for (int j = 0; j < size; ++j) {
    const bool is_free = j >= n || (move_ && !is_coordinate_[j]);
    for (int i = 0; i < n; ++i) {
      const double slope =
          j < n ? a[i * n + j] - (i == j ? 1 : 0) : a[n * n + i * layout_.m + j - n];
      slopes_[j * n + i] = !is_free ? 0 : move_ ? steady_weights_[i] * slope : slope;
    }
  }
  for (int j = 0; j < size; ++j) {
    for (int k = 0; k <= j; ++k)
      system_(j, k) = system_(k, j) = baseline::row_times(&slopes_[j * n], &slopes_[k * n], n);
    step_[j] = -baseline::row_times(&slopes_[j * n], errors_.data(), n);
    if (j == heading_) {
      system_(j, j) += stiffness_;
      step_[j] -= stiffness_ * (point[j] - bearing_);
    }
    // An entry that has next to no effect here, as steering at rest, must not take huge steps.
    double& scale = scales_[move_ ? j : size + j];
    scale = std::max(system_(j, j), scale);
    system_(j, j) += damping * scale + 1e-20;
  }
}

}  // namespace d3roc::detail
