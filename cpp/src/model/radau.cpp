// The three-stage Radau IIA rule (Hairer and Wanner, Solving Ordinary Differential Equations II).
//
// The stages' increments solve Z_i = h sum_j a_ij f(x + Z_j, u), and the step ends on the last.
// Differentiating that equation gives the step's Jacobians, with Newton's own matrix.
#include "model/radau.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/model/geometry.hpp"
#include "model/linear_system.hpp"
#include "model/model_function.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

constexpr int kStages = 3;
constexpr double kRoot = 2.449489742783178;  // of 6
constexpr double kWeights[kStages][kStages] = {
    {(88 - 7 * kRoot) / 360, (296 - 169 * kRoot) / 1800, (-2 + 3 * kRoot) / 225},
    {(296 + 169 * kRoot) / 1800, (88 + 7 * kRoot) / 360, (-2 - 3 * kRoot) / 225},
    {(16 - kRoot) / 36, (16 + kRoot) / 36, 1.0 / 9}};

constexpr int kMostNewtonSteps = 50;
constexpr int kMostStepHalvings = 6;
constexpr double kShortestStep = 0.01;
// Of each state. The line search compares rollouts, so the step must be smooth down to rounding.
constexpr double kTolerance = 1e-13;
// A correction below this that no longer shrinks is the rounding of stiff rates.
constexpr double kRoundingOfRates = 1e-9;
// While each correction is this much smaller than the last, the matrix is kept.
constexpr double kFastContraction = 0.02;

using Vector = std::vector<double>;

/// The methods are not const, since they work in its vectors.
class Radau {
 public:
  explicit Radau(const ContinuousDynamics& model)
      : model_(model),
        rates_(*model.rates()),
        n_(model.rates()->shape().states),
        m_(model.rates()->shape().controls),
        x_(n_),
        point_(n_ + m_),
        rate_(n_),
        increments_(std::size_t{kStages} * n_),
        correction_(increments_),
        trial_(increments_),
        next_correction_(increments_),
        slopes_(increments_.size() * point_.size()),
        stage_slopes_(slopes_),
        sensitivity_(x_.size() * point_.size()),
        pushed_(sensitivity_),
        newton_(kStages * n_) {}

  void prepare(const double* parameters, double share) {
    parameters_ = parameters;
    share_ = share;
  }

  void step(const double* x, const double* u, double* next) {
    const bool has_worked = run(x, u, false);
    for (int i = 0; i < n_; ++i) next[i] = has_worked ? x_[i] : kNaN;
  }

  void jacobians(const double* x, const double* u, double* a, double* b) {
    rates_.start_chain(sensitivity_.data());
    if (!run(x, u, true)) std::fill(sensitivity_.begin(), sensitivity_.end(), kNaN);
    rates_.split_chain(sensitivity_.data(), a, b);
  }

 private:
  int width() const { return n_ + m_; }

  bool run(const double* x, const double* u, bool differentiates) {
    std::copy_n(x, n_, x_.data());
    std::copy_n(u, m_, &point_[n_]);
    for (int i = 0; i < model_.substeps(); ++i) {
      if (!advance(share_ * model_.dt() / model_.substeps(), differentiates)) return false;
    }
    return true;
  }

  // Where Newton's iteration fails, the rest of the substep is taken in shorter pieces.
  bool advance(double length, bool differentiates) {
    for (int pieces = 1, halvings = 0; pieces > 0;) {
      if (!solve_stages(length)) {
        if (halvings++ == kMostStepHalvings) return false;
        pieces *= 2;
        length /= 2;
        continue;
      }
      if (differentiates) carry_sensitivity(length);
      for (int i = 0; i < n_; ++i) x_[i] += increments_[(kStages - 1) * n_ + i];
      --pieces;
    }
    return true;
  }

  // A step counts as progress if the correction that would follow it is smaller (Deuflhard).
  bool solve_stages(double h) {
    std::fill(increments_.begin(), increments_.end(), 0);
    factorize(h, 1);
    find_correction(h, increments_, correction_);
    bool is_fresh = true;
    double length = 1;
    for (int iteration = 0; iteration < kMostNewtonSteps; ++iteration) {
      for (std::size_t i = 0; i < trial_.size(); ++i)
        trial_[i] = increments_[i] + length * correction_[i];
      const double size = size_of(correction_);
      if (!std::isfinite(size)) return false;
      if (size <= kTolerance) return increments_.swap(trial_), true;
      find_correction(h, trial_, next_correction_);
      const double contraction = size_of(next_correction_) / size;
      if (contraction < 1) {
        increments_.swap(trial_);
        correction_.swap(next_correction_);
        is_fresh = false;
        length = 1;
        if (contraction < kFastContraction) continue;
      } else if (size <= kRoundingOfRates) {
        return true;
      } else if (is_fresh) {
        length /= 2;
        if (length < kShortestStep) return false;
        continue;
      }
      factorize(h, kStages);
      find_correction(h, increments_, correction_);
      is_fresh = true;
    }
    return false;
  }

  // A state near zero is measured by the largest, whose rounding reaches it.
  double size_of(const Vector& correction) const {
    double largest = 1e-290;
    for (int i = 0; i < kStages * n_; ++i) largest = std::max(std::abs(trial_[i]), largest);
    for (const double each : x_) largest = std::max(std::abs(each), largest);
    double sum = 0;
    for (int i = 0; i < kStages * n_; ++i) {
      const double share =
          correction[i] / (std::abs(x_[i % n_]) + std::abs(trial_[i]) + 1e-3 * largest);
      sum += share * share;
    }
    return std::sqrt(sum);
  }

  void find_correction(double h, const Vector& increments, Vector& correction) {
    for (std::size_t i = 0; i < correction.size(); ++i) correction[i] = -increments[i];
    for (int j = 0; j < kStages; ++j) {
      go_to(&increments[j * n_]);
      rates_.value(point_.data(), parameters_, rate_.data());
      for (int i = 0; i < kStages; ++i) {
        for (int k = 0; k < n_; ++k) correction[i * n_ + k] += h * kWeights[i][j] * rate_[k];
      }
    }
    newton_.solve(correction.data());
  }

  // I - h a_ij df/dx at stage j. At the start all stages are one point.
  void factorize(double h, int distinct_stages) {
    for (int j = 0; j < kStages; ++j) {
      if (j < distinct_stages) linearize(j);
      const double* a = slopes_at(j < distinct_stages ? j : 0);
      for (int row = 0; row < kStages * n_; ++row) {
        const double weight = h * kWeights[row / n_][j];
        for (int k = 0; k < n_; ++k)
          newton_(row, j * n_ + k) = (row == j * n_ + k ? 1 : 0) - weight * a[row % n_ * n_ + k];
      }
    }
    newton_.factorize();
  }

  void carry_sensitivity(double h) {
    factorize(h, kStages);
    std::fill(stage_slopes_.begin(), stage_slopes_.end(), 0);
    for (int j = 0; j < kStages; ++j) {
      rates_.chain(slopes_at(j), sensitivity_.data(), pushed_.data());
      for (int i = 0; i < kStages; ++i) {
        for (std::size_t at = 0; at < pushed_.size(); ++at)
          stage_slopes_[i * pushed_.size() + at] += h * kWeights[i][j] * pushed_[at];
      }
    }
    newton_.solve(stage_slopes_.data(), width());
    const double* last = &stage_slopes_[(kStages - 1) * sensitivity_.size()];
    for (double& entry : sensitivity_) entry += *last++;
  }

  double* slopes_at(int stage) { return &slopes_[stage * sensitivity_.size()]; }

  void go_to(const double* increment) {
    for (int i = 0; i < n_; ++i) point_[i] = x_[i] + increment[i];
  }

  // On a kink, such as that of a norm at rest, it is taken just beside it.
  void linearize(int stage) {
    double* const slopes = slopes_at(stage);
    go_to(&increments_[stage * n_]);
    rates_.slopes(point_.data(), parameters_, slopes);
    if (std::isfinite(baseline::row_times(slopes, slopes, n_ * n_))) return;
    baseline::point_beside(point_.data(), n_, point_.data());
    rates_.slopes(point_.data(), parameters_, slopes);
  }

  const ContinuousDynamics& model_;
  ModelFunction rates_;
  const double* parameters_ = nullptr;
  double share_ = 1;
  int n_;
  int m_;
  Vector x_;
  Vector point_;
  Vector rate_;
  Vector increments_;
  Vector correction_;
  Vector trial_;
  Vector next_correction_;
  Vector slopes_;        ///< df/dx and df/du at each stage
  Vector stage_slopes_;  ///< of the increments, by the step's (x, u)
  Vector sensitivity_;   ///< of x, likewise
  Vector pushed_;
  LinearSystem newton_;
};

class RadauModel final : public Integrator {
 public:
  RadauModel(const Model& model, const ContinuousDynamics& dynamics)
      : Integrator(model), rates_(*dynamics.rates()), radau_(dynamics) {}

  void step_with(const double* x, const double* u, const double* p, double* next) const override {
    radau_.prepare(p, share());
    radau_.step(x, u, next);
  }
  bool jacobians_with(const double* x, const double* u, const double* p, double* a,
                      double* b) const override {
    radau_.prepare(p, share());
    radau_.jacobians(x, u, a, b);
    return true;
  }
  void noise_map_with(const double* x, const double* u, const double* p, double* g) const override {
    rates_.noise_map_with(x, u, p, g);
  }
  bool noise_map_jacobian_with(const double* x, const double* u, const double* p,
                               double* dg) const override {
    return rates_.noise_map_jacobian_with(x, u, p, dg);
  }

 private:
  const Model& rates_;
  mutable Radau radau_;
};

}  // namespace

std::unique_ptr<Integrator> make_radau(const Model& model) {
  return std::make_unique<RadauModel>(model, *model.continuous_dynamics());
}

std::unique_ptr<Integrator> make_integrator(const Model& model) {
  return Equations::of(model).kind == Equations::kImplicit ? make_radau(model) : nullptr;
}

}  // namespace d3roc::detail
