#include "control/guessed_path.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/passes/cost_terms.hpp"
#include "model/geometry.hpp"

namespace d3roc::detail {

GuessedPath::GuessedPath(const Problem& problem)
    : problem_(problem),
      states_((problem.horizon() + std::size_t{1}) * problem.states()),
      controls_(std::size_t{1} * problem.horizon() * problem.controls()) {}

void GuessedPath::take_states(const Request& request) {
  std::copy_n(request.guess.x_init, states_.size(), states_.data());
  make_continuous(request.task.x0);
}

void GuessedPath::stay_put(const Request& request) {
  const std::size_t n = problem_.states();
  for (std::size_t at = 0; at < states_.size(); at += n)
    std::copy_n(request.task.x0, n, &states_[at]);
}

void GuessedPath::extend(const Plan& plan, int stages) {
  const auto hold_last = [](const std::vector<double>& rows, std::size_t count, std::size_t width,
                            std::vector<double>& extended) {
    for (std::size_t at = 0; at < extended.size(); ++at) {
      extended[at] = at < count * width ? rows[at] : extended[at - width];
    }
  };
  hold_last(plan.x, stages + 1, problem_.states(), states_);
  hold_last(plan.u, stages, problem_.controls(), controls_);
}

// The reference itself, so that the first policy is the LQR that tracks it.
bool GuessedPath::head_for_goal(const Request& request) {
  const std::size_t n = problem_.states();
  const double* goal = problem_.goal().empty() ? nullptr : problem_.goal().data();
  if (!goal && !request.task.reference) return false;
  for (std::size_t at = 0; at < states_.size(); at += n) {
    std::copy_n(request.task.reference ? request.task.reference + at : goal, n, &states_[at]);
  }
  make_continuous(request.task.x0);
  return true;
}

// On a limit, as a thrust of zero is, a control gets no feedback and often has no effect.
bool GuessedPath::take_mid_range(const Request& request) {
  const std::size_t m = problem_.controls();
  bool differs = false;
  for (std::size_t at = 0; at < controls_.size(); ++at) {
    const std::size_t j = at % m;
    const double nominal =
        baseline::control_reference(problem_, request.task.u_reference, at / m, j);
    const double middle = 0.5 * (problem_.u_min()[j] + problem_.u_max()[j]);
    const bool is_inside = nominal > problem_.u_min()[j] && nominal < problem_.u_max()[j];
    controls_[at] = is_inside || !std::isfinite(middle) ? nominal : middle;
    differs = differs || controls_[at] != nominal;
  }
  return differs;
}

void GuessedPath::hold_command(const double* command) {
  for (std::size_t at = 0; at < controls_.size(); ++at)
    controls_[at] = command[at % problem_.controls()];
}

bool GuessedPath::spread_controls(const Request& request, int pattern) {
  constexpr double kShares[] = {0.5, 0.75, 0.25, 1, 0.1, 0.9, 0.01, 0};
  // From the nominal command, where a range is not finite.
  constexpr double kDistances[] = {1, -1, 0.1, -0.1, 10, -10, 100, -100};
  if (pattern >= static_cast<int>(std::size(kShares))) return false;
  const std::size_t m = problem_.controls();
  for (std::size_t at = 0; at < controls_.size(); ++at) {
    const double low = problem_.u_min()[at % m];
    const double high = problem_.u_max()[at % m];
    const double nominal =
        baseline::control_reference(problem_, request.task.u_reference, at / m, at % m);
    controls_[at] =
        std::isfinite(high - low)
            ? low + kShares[pattern] * (high - low)
            : std::clamp(std::clamp(nominal, low, high) + kDistances[pattern], low, high);
  }
  return true;
}

void GuessedPath::make_continuous(const double* x0) {
  detail::make_continuous(problem_.model().shape(), x0, states_.data(), problem_.horizon() + 1);
}

}  // namespace d3roc::detail
