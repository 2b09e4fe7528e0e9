// Crocoddyl as its users would deploy it: models in C++, and the whole MPC step in one call.
#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>

#include <cmath>
#include <crocoddyl/core/action-base.hpp>
#include <crocoddyl/core/solvers/box-fddp.hpp>
#include <crocoddyl/core/states/euclidean.hpp>
#include <cstdint>
#include <memory>
#include <stdexcept>
#include <vector>

namespace {

using Eigen::VectorXd;
using Vector = Eigen::Ref<const VectorXd>;
using Data = std::shared_ptr<crocoddyl::ActionDataAbstract>;

// Diagonal quadratic costs; the dynamics are left to the derived class.
class Tracking : public crocoddyl::ActionModelAbstract {
 public:
  Tracking(const VectorXd& q, const VectorXd& r, const VectorXd& goal, const VectorXd& u_ref)
      : crocoddyl::ActionModelAbstract(std::make_shared<crocoddyl::StateVector>(q.size()),
                                       r.size()),
        q_(q),
        r_(r),
        goal_(goal),
        u_ref_(u_ref) {}

  void calc(const Data& data, const Vector& x) override {
    data->cost = 0.5 * (x - goal_).cwiseAbs2().dot(q_);
  }
  void calc(const Data& data, const Vector& x, const Vector& u) override {
    data->cost = 0.5 * ((x - goal_).cwiseAbs2().dot(q_) + (u - u_ref_).cwiseAbs2().dot(r_));
    step(x.data(), u.data(), data->xnext.data());
  }
  void calcDiff(const Data& data, const Vector& x) override {
    data->Lx = q_.cwiseProduct(x - goal_);
    data->Lxx.diagonal() = q_;
  }
  void calcDiff(const Data& data, const Vector& x, const Vector& u) override {
    calcDiff(data, x);
    data->Lu = r_.cwiseProduct(u - u_ref_);
    data->Luu.diagonal() = r_;
    jacobians(x.data(), u.data(), data->Fx, data->Fu);
  }
  std::shared_ptr<crocoddyl::ActionModelBase> cloneAsDouble() const override { return nullptr; }
  std::shared_ptr<crocoddyl::ActionModelBase> cloneAsFloat() const override { return nullptr; }

 private:
  virtual void step(const double* x, const double* u, double* next) const = 0;
  virtual void jacobians(const double* x, const double* u, Eigen::MatrixXd& a,
                         Eigen::MatrixXd& b) const = 0;

  VectorXd q_, r_, goal_, u_ref_;
};

class Car final : public Tracking {
 public:
  Car(const VectorXd& q, const VectorXd& r, double length, double dt)
      : Tracking(q, r, VectorXd::Zero(4), VectorXd::Zero(2)), length_(length), dt_(dt) {}

 private:
  void step(const double* x, const double* u, double* next) const override {
    next[0] = x[0] + dt_ * x[3] * std::cos(x[2]);
    next[1] = x[1] + dt_ * x[3] * std::sin(x[2]);
    next[2] = x[2] + dt_ * x[3] * std::tan(u[1]) / length_;
    next[3] = x[3] + dt_ * u[0];
  }
  void jacobians(const double* x, const double* u, Eigen::MatrixXd& a,
                 Eigen::MatrixXd& b) const override {
    const double sine = std::sin(x[2]), cosine = std::cos(x[2]), tangent = std::tan(u[1]);
    a.diagonal().setOnes();
    a.block<2, 2>(0, 2) << -dt_ * x[3] * sine, dt_ * cosine, dt_ * x[3] * cosine, dt_ * sine;
    a(2, 3) = dt_ * tangent / length_;
    b(2, 1) = dt_ * x[3] * (1 + tangent * tangent) / length_;
    b(3, 0) = dt_;
  }

  double length_, dt_;
};

class Linear final : public Tracking {
 public:
  Linear(const VectorXd& q, const VectorXd& r, const Eigen::MatrixXd& a, const Eigen::MatrixXd& b)
      : Tracking(q, r, 0 * q, 0 * r), a_(a), b_(b) {}

 private:
  void step(const double* x, const double* u, double* next) const override {
    Eigen::Map<VectorXd> result(next, a_.rows());
    result.noalias() = a_ * Eigen::Map<const VectorXd>(x, a_.cols());
    result.noalias() += b_ * Eigen::Map<const VectorXd>(u, b_.cols());
  }
  void jacobians(const double* /*x*/, const double* /*u*/, Eigen::MatrixXd& a,
                 Eigen::MatrixXd& b) const override {
    a = a_;
    b = b_;
  }

  Eigen::MatrixXd a_, b_;
};

// Dynamics that CasADi generated as C, given by the addresses of the compiled functions.
class Generated final : public Tracking {
 public:
  using Function = int (*)(const double**, double**, long long*, double*, int);
  Generated(const VectorXd& q, const VectorXd& r, const VectorXd& goal, const VectorXd& u_ref,
            std::uintptr_t step, std::uintptr_t jacobians)
      : Tracking(q, r, goal, u_ref),
        step_(reinterpret_cast<Function>(step)),
        jacobians_(reinterpret_cast<Function>(jacobians)) {}

 private:
  void step(const double* x, const double* u, double* next) const override {
    const double* inputs[] = {x, u};
    step_(inputs, &next, nullptr, nullptr, 0);
  }
  void jacobians(const double* x, const double* u, Eigen::MatrixXd& a,
                 Eigen::MatrixXd& b) const override {
    const double* inputs[] = {x, u};
    double* outputs[] = {a.data(), b.data()};
    jacobians_(inputs, outputs, nullptr, nullptr, 0);
  }

  Function step_, jacobians_;
};

class Mpc {
 public:
  Mpc(const std::shared_ptr<Tracking>& model, int horizon, const VectorXd& first_guess,
      const VectorXd& u_min, const VectorXd& u_max, double tolerance)
      : first_guess_(first_guess), tolerance_(tolerance), us_(horizon, first_guess) {
    model->set_u_lb(u_min);
    model->set_u_ub(u_max);
    const VectorXd zero = model->get_state()->zero();
    xs_.assign(horizon + 1, zero);
    problem_ = std::make_shared<crocoddyl::ShootingProblem>(
        zero, std::vector<std::shared_ptr<crocoddyl::ActionModelAbstract>>(horizon, model), model);
    problem_->set_nthreads(1);  // the wheel starts two, whatever OMP_NUM_THREADS says
    // From a rollout, FDDP takes the steps of plain DDP.
    if (model->get_has_control_limits()) {
      solver_ = std::make_unique<crocoddyl::SolverBoxFDDP>(problem_);
    } else {
      solver_ = std::make_unique<crocoddyl::SolverFDDP>(problem_);
    }
  }

  void reset() {
    for (VectorXd& u : us_) u = first_guess_;
    cost_ = 0;
  }

  // The warm start is the last solution, shifted and rolled out again. Crocoddyl's tolerance is
  // absolute, so it is scaled by the last cost, which makes it d3roc's relative one.
  VectorXd step(const VectorXd& x) {
    problem_->set_x0(x);
    problem_->rollout(us_, xs_);
    solver_->set_th_stop(tolerance_ * (cost_ > 0 ? cost_ : problem_->calc(xs_, us_)));
    solver_->solve(xs_, us_, 50, true);
    cost_ = solver_->get_cost();
    const std::vector<VectorXd>& us = solver_->get_us();
    for (std::size_t t = 0; t < us_.size(); ++t) us_[t] = us[std::min(t + 1, us.size() - 1)];
    return us[0];
  }

 private:
  VectorXd first_guess_;
  double tolerance_;
  double cost_ = 0;
  std::vector<VectorXd> xs_, us_;
  std::shared_ptr<crocoddyl::ShootingProblem> problem_;
  std::unique_ptr<crocoddyl::SolverFDDP> solver_;
};

using Two = double __attribute__((vector_size(16)));
using Four = double __attribute__((vector_size(32)));
using Eight = double __attribute__((vector_size(64)));

// Independent multiply-adds, enough to hide their latency. Returns the number of operations.
template <class Wide>
__attribute__((always_inline)) inline double multiply_adds_on(int rounds) {
  constexpr int kLanes = sizeof(Wide) / sizeof(double);
  constexpr int kChains = 12;
  volatile double seed = 0.5;
  const Wide factor = Wide{} + seed;
  Wide chains[kChains];
  for (int i = 0; i < kChains; ++i) chains[i] = factor + i;
  for (int round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
    for (Wide& chain : chains) chain = chain * factor + factor;
  }
  for (const Wide& chain : chains) {
    for (int i = 0; i < kLanes; ++i) seed = seed + chain[i];
  }
  return 2.0 * kLanes * kChains * rounds;
}

// Vectors wider than the processor's would spill to memory.
__attribute__((target("avx512f"))) double on_avx512(int rounds) {
  return multiply_adds_on<Eight>(rounds);
}
__attribute__((target("avx2,fma"))) double on_avx2(int rounds) {
  return multiply_adds_on<Four>(rounds);
}

double multiply_adds(int rounds, int most_lanes) {
  if (most_lanes >= 8 && __builtin_cpu_supports("avx512f")) return on_avx512(rounds);
  return __builtin_cpu_supports("fma") ? on_avx2(rounds) : multiply_adds_on<Two>(rounds);
}

}  // namespace

PYBIND11_MODULE(d3roc_peers, module) {
  namespace py = pybind11;
  using Shared = std::shared_ptr<Tracking>;
  const py::class_<Tracking, Shared> model(module, "Model");
  module.def("car", [](const VectorXd& q, const VectorXd& r, double length, double dt) -> Shared {
    return std::make_shared<Car>(q, r, length, dt);
  });
  module.def("generated",
             [](const VectorXd& q, const VectorXd& r, const VectorXd& goal, const VectorXd& u_ref,
                std::uintptr_t step, std::uintptr_t jacobians) -> Shared {
               return std::make_shared<Generated>(q, r, goal, u_ref, step, jacobians);
             });
  module.def(
      "linear",
      [](const VectorXd& q, const VectorXd& r, const Eigen::MatrixXd& a,
         const Eigen::MatrixXd& b) -> Shared { return std::make_shared<Linear>(q, r, a, b); });
  py::class_<Mpc>(module, "Mpc")
      .def(py::init<Shared, int, VectorXd, VectorXd, VectorXd, double>())
      .def("reset", &Mpc::reset)
      .def("step", &Mpc::step);
  module.def("multiply_adds", multiply_adds);
}
