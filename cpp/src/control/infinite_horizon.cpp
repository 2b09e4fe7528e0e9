#include "control/infinite_horizon.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "model/dense_products.hpp"

namespace d3roc::detail {
namespace {

// A cost that still grows after two to this power of steps has no limit.
constexpr int kMostDoublings = 17;
constexpr double kSettled = 1e-6;
// Of the largest weight. An unstable mode that the cost does not see has to be stabilised too.
constexpr double kLeastWeight = 1e-13;

void load(const double* matrix, int size, double shift, LinearSystem& system) {
  std::copy_n(matrix, size * size, &system(0, 0));
  for (int i = 0; i < size; ++i) system(i, i) += shift;
  system.factorize();
}

}  // namespace

InfiniteHorizon::InfiniteHorizon(const Problem& problem, const Layout& layout,
                                 const StageWeights& weights)
    : problem_(problem),
      layout_(layout),
      weights_(weights),
      n_(layout.n),
      m_(layout.m),
      q_(std::size_t{1} * n_ * n_),
      r_(weights.r),
      s_(std::size_t{1} * m_ * n_),
      a_(q_.size(), std::numeric_limits<double>::quiet_NaN()),
      b_(s_),
      gains_(s_),
      transition_(q_),
      reach_(q_),
      cost_(q_),
      by_state_(n_),
      by_control_(m_),
      terminal_{q_, Matrix(n_), Matrix(n_)} {
  for (Matrix& each : scratch_) each.resize(std::size_t{1} * (n_ + m_) * (n_ + m_));
  const double least = kLeastWeight * largest_entry(weights.q);
  for (int i = 0; i < layout.states; ++i) {
    std::copy_n(&weights.q[i * layout.states], layout.states, &q_[i * n_]);
    if (q_[i * (n_ + 1)] == 0) q_[i * (n_ + 1)] = least;
  }
  for (const ChangeCost& term : problem.change_costs()) {
    for (int at = 0; at < m_ * m_; ++at) {
      r_[at] += term.weights[at];
      q_[(layout.latest + at / m_) * n_ + layout.latest + at % m_] += term.weights[at];
      s_[at / m_ * n_ + layout.latest + at % m_] -= term.weights[at];
    }
  }
}

const TerminalCost& InfiniteHorizon::about(const SteadyState& steady, const double* u_ref) {
  if (take_dynamics(steady)) {
    has_limit_ = solve_riccati();
    if (has_limit_) close_loop();
  }
  std::copy_n(steady.point().data(), n_, terminal_.center.data());
  std::fill(terminal_.slope.begin(), terminal_.slope.end(), 0);
  if (has_limit_) write_slope(steady, u_ref);
  return terminal_;
}

// Returns whether they differ from the last.
bool InfiniteHorizon::take_dynamics(const SteadyState& steady) {
  Matrix& a = transition_ = steady.a();
  // The steady state allows for the offsets, so they are no error.
  for (const Drive& drive : layout_.drives) {
    for (int i = 0; i < n_ && drive.drift_slot >= 0; ++i) a[i * n_ + drive.drift_slot] = 0;
  }
  // Nor is a quaternion's length, which no control could change.
  const double* const z = steady.point().data();
  for (const auto& parts : problem_.model().shape().quaternions) {
    for (int row = 0; row < n_; ++row) {
      double radial = 0;
      for (const int i : parts) radial += a[row * n_ + i] * z[i];
      for (const int i : parts) a[row * n_ + i] -= radial * z[i];
    }
  }
  if (a == a_ && steady.b() == b_) return false;
  a_ = a;
  b_ = steady.b();
  return true;
}

bool InfiniteHorizon::solve_riccati() {
  // With u + R^-1 S z for the control, the cost has no cross term.
  auto& [shift, by_control, s_transposed, unused] = scratch_;
  load(r_.data(), m_, 0, by_control_);
  std::transform(s_.begin(), s_.end(), shift.begin(), [](double entry) { return -entry; });
  by_control_.solve(shift.data(), n_);
  set_transpose(b_.data(), n_, m_, by_control.data());
  by_control_.solve(by_control.data(), n_);
  set_transpose(s_.data(), m_, n_, s_transposed.data());
  transition_ = a_;
  terminal_.weights = cost_ = q_;
  add_product(b_.data(), shift.data(), n_, m_, n_, transition_.data());
  add_product(s_transposed.data(), shift.data(), n_, m_, n_, cost_.data());
  set_product(b_.data(), by_control.data(), n_, m_, n_, reach_.data());

  double growth = 1;
  for (int round = 0; round < kMostDoublings; ++round) {
    double_the_steps();
    if (!std::isfinite(largest_entry(cost_))) return false;
    if (1 << round < problem_.horizon()) terminal_.weights = cost_;
    growth = 0;
    for (int i = 0; i < n_; ++i) {
      const double own = cost_[i * (n_ + 1)] + kSettled * largest_entry(q_);
      if (own > 0) growth = std::max(scratch_[0][i * (n_ + 1)] / own, growth);
    }
    if (growth < kSettled && largest_entry(transition_) < kSettled) break;
  }
  // States without a weight have only their least one, whose cost may grow for ever.
  const bool has_limit = growth < 0.1;
  if (has_limit) terminal_.weights = cost_;
  return has_limit;
}

// With W = I + G H: A becomes A W^-1 A, G gains A W^-1 G A', and H gains A' H W^-1 A. The first
// scratch is left with that gain.
void InfiniteHorizon::double_the_steps() {
  Matrix& product = scratch_[0];
  Matrix& solved = scratch_[1];
  Matrix& transposed = scratch_[2];
  Matrix& inner = scratch_[3];
  const auto multiply = [&](const Matrix& a, const Matrix& b, Matrix& result) {
    set_product(a.data(), b.data(), n_, n_, n_, result.data());
  };
  const auto solve = [&](const Matrix& side) {
    std::copy(side.begin(), side.end(), solved.begin());
    by_state_.solve(solved.data(), n_);
  };
  const auto add_symmetric = [&](Matrix& sum) {
    for (int at = 0; at < n_ * n_; ++at)
      sum[at] += 0.5 * (product[at] + product[at % n_ * n_ + at / n_]);
  };
  multiply(reach_, cost_, product);
  load(product.data(), n_, 1, by_state_);
  set_transpose(transition_.data(), n_, n_, transposed.data());
  solve(reach_);
  multiply(transition_, solved, inner);
  multiply(inner, transposed, product);
  add_symmetric(reach_);
  solve(transition_);
  multiply(cost_, solved, inner);
  multiply(transposed, inner, product);
  add_symmetric(cost_);
  multiply(transition_, solved, inner);
  std::copy_n(inner.begin(), transition_.size(), transition_.begin());
}

// Leaves the LQR's gains K, and the factors of I - (A + B K)'.
void InfiniteHorizon::close_loop() {
  auto& [transposed, weighted, hessian, loop] = scratch_;
  set_transpose(b_.data(), n_, m_, transposed.data());
  set_product(transposed.data(), cost_.data(), m_, n_, n_, weighted.data());
  std::copy(r_.begin(), r_.end(), hessian.begin());
  add_product(weighted.data(), b_.data(), m_, n_, m_, hessian.data());
  gains_ = s_;
  add_product(weighted.data(), a_.data(), m_, n_, n_, gains_.data());
  load(hessian.data(), m_, 0, by_control_);
  by_control_.solve(gains_.data(), n_);
  for (double& gain : gains_) gain = -gain;
  std::copy(a_.begin(), a_.end(), loop.begin());
  add_product(b_.data(), gains_.data(), n_, m_, n_, loop.data());
  for (double& entry : loop) entry = -entry;
  set_transpose(loop.data(), n_, n_, transposed.data());
  load(transposed.data(), n_, 1 + 1e-12, by_state_);  // a mode without a weight may never decay
}

// Where the steady state has a cost of its own, p = q + K' r + (A + B K)' p for its gradients.
void InfiniteHorizon::write_slope(const SteadyState& steady, const double* u_ref) {
  const double* const z = steady.point().data();
  double* const slope = terminal_.slope.data();
  const int states = layout_.states;
  for (int at = 0; at < states * states; ++at)
    slope[at / states] += weights_.q[at] * (z[at % states] - steady.reference()[at % states]);
  for (int at = 0; at < m_ * m_; ++at) {
    const double part = weights_.r[at] * (z[n_ + at % m_] - u_ref[at % m_]);
    for (int i = 0; i < n_; ++i) slope[i] += gains_[at / m_ * n_ + i] * part;
  }
  by_state_.solve(slope);
}

}  // namespace d3roc::detail
