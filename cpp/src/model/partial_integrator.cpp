// A share of a model's step, with its Jacobians, by the explicit rules or by interpolation.
#include <algorithm>
#include <cmath>

#include "kernels/model/geometry.hpp"
#include "model/model_function.hpp"
#include "model/radau.hpp"

namespace d3roc::detail {
namespace {

using Vector = std::vector<double>;

/// Works on joint vectors: a state (n), and then, if wanted, its derivative by the step's (x, u).
class JointIntegrator : public Integrator {
 public:
  JointIntegrator(const Model& model, const Model& function)
      : Integrator(model),
        model_(model),
        n_(shape().states),
        function_(function),
        point_(n_ + shape().controls),
        slopes_(n_ * point_.size()),
        joint_(n_ + slopes_.size()) {}

  void step_with(const double* x, const double* u, const double* p, double* next) const override {
    run(x, u, p, n_);
    std::copy_n(joint_.data(), n_, next);
  }

  bool jacobians_with(const double* x, const double* u, const double* p, double* a,
                      double* b) const override {
    function_.start_chain(&joint_[n_]);
    run(x, u, p, joint_.size());
    function_.split_chain(&joint_[n_], a, b);
    return true;
  }

  void noise_map_with(const double* x, const double* u, const double* p, double* g) const override {
    model_.noise_map_with(x, u, p, g);
  }

 protected:
  Vector make_joint() const { return joint_; }

  /// The function of a joint vector, of which `size` entries count.
  void apply(const Vector& joint, std::size_t size, Vector& result) const {
    std::copy_n(joint.data(), n_, point_.data());
    function_.value(point_.data(), p_, result.data());
    if (size == n_) return;
    function_.slopes(point_.data(), p_, slopes_.data());
    function_.chain(slopes_.data(), &joint[n_], &result[n_]);
  }

 private:
  virtual void advance(Vector& joint, std::size_t size) const = 0;

  void run(const double* x, const double* u, const double* p, std::size_t size) const {
    p_ = p;
    std::copy_n(x, n_, joint_.data());
    std::copy_n(u, shape().controls, &point_[n_]);
    advance(joint_, size);
  }

  const Model& model_;
  std::size_t n_;
  mutable ModelFunction function_;
  mutable const double* p_ = nullptr;
  mutable Vector point_;
  mutable Vector slopes_;
  mutable Vector joint_;
};

/// Euler's rule or the classical Runge-Kutta one, in substeps no longer than the model's own.
class ExplicitRule final : public JointIntegrator {
 public:
  ExplicitRule(const Model& model, const ContinuousDynamics& dynamics)
      : JointIntegrator(model, *dynamics.rates()), dynamics_(dynamics) {}

 private:
  void advance(Vector& joint, std::size_t size) const override {
    constexpr double kNodes[] = {0, 0.5, 0.5, 1};
    constexpr double kWeights[] = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6};
    const bool is_euler = dynamics_.rule() == IntegrationRule::kEuler;
    const int substeps = std::max(static_cast<int>(std::ceil(share() * dynamics_.substeps())), 1);
    const double h = share() * dynamics_.dt() / substeps;
    for (int substep = 0; substep < substeps; ++substep) {
      start_ = probe_ = joint;
      for (int stage = 0; stage < (is_euler ? 1 : 4); ++stage) {
        for (std::size_t i = 0; i < size && stage > 0; ++i)
          probe_[i] = start_[i] + kNodes[stage] * h * rate_[i];
        apply(probe_, size, rate_);
        for (std::size_t i = 0; i < size; ++i)
          joint[i] += (is_euler ? h : kWeights[stage] * h) * rate_[i];
      }
    }
  }

  const ContinuousDynamics& dynamics_;
  mutable Vector start_ = make_joint();
  mutable Vector probe_ = make_joint();
  mutable Vector rate_ = make_joint();
};

/// Two halves make a whole step to the second order, if the motion is smooth over two steps.
class Parabola final : public JointIntegrator {
 public:
  explicit Parabola(const Model& model) : JointIntegrator(model, model) {}

 private:
  void advance(Vector& joint, std::size_t size) const override {
    apply(joint, size, next_);
    apply(next_, size, after_);
    baseline::move_near(shape(), joint.data(), next_.data());
    baseline::move_near(shape(), next_.data(), after_.data());
    for (std::size_t i = 0; i < size; ++i) {
      const double first = next_[i] - joint[i];
      const double bend = after_[i] - next_[i] - first;
      joint[i] += share() * (first + 0.5 * (share() - 1) * bend);
    }
  }

  mutable Vector next_ = make_joint();
  mutable Vector after_ = make_joint();
};

}  // namespace

std::unique_ptr<Integrator> make_partial_integrator(const Model& model) {
  const ContinuousDynamics* const dynamics = model.continuous_dynamics();
  if (!dynamics) return std::make_unique<Parabola>(model);
  if (dynamics->rule() == IntegrationRule::kRadau) return make_radau(model);
  return std::make_unique<ExplicitRule>(model, *dynamics);
}

}  // namespace d3roc::detail
