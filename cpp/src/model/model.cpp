#include "d3roc/model.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "boundary/integrator.hpp"
#include "kernels/model/builtin_models.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

void run(const Tape& tape, const double* x, const double* u, const Parameters& parameters,
         double* result) {
  const double* inputs[] = {x, u, parameters.values.data()};
  tape.run(inputs, &result);
}

const ModelShape& shape_of(const std::shared_ptr<const Model>& rates) {
  detail::require(rates != nullptr, "rates must not be null");
  return rates->shape();
}

}  // namespace

using detail::require;

Model::Model(ModelShape shape) : shape_(std::move(shape)) {
  require(shape_.states > 0 && shape_.controls > 0, "a model needs a state and a control");
  require(shape_.noise_map_columns >= 0 && shape_.noise_map_columns <= shape_.states,
          "noise_map must not have more columns than there are states");
  for (const int angle : shape_.angles) {
    require(angle >= 0 && angle < shape_.states, "angles must be positions in the state");
  }
  std::vector<int> taken = shape_.angles;
  for (const auto& quaternion : shape_.quaternions) {
    for (const int part : quaternion) {
      require(part >= 0 && part < shape_.states, "quaternions must be positions in the state");
      require(std::find(taken.begin(), taken.end(), part) == taken.end(),
              "quaternions must share no state with each other or with angles");
      taken.push_back(part);
    }
  }
}

bool Model::jacobians(const double* /*x*/, const double* /*u*/, double* /*a*/,
                      double* /*b*/) const {
  return false;
}

void Model::noise_map(const double* /*x*/, const double* /*u*/, double* /*g*/) const {
  throw std::logic_error("a model that declares noise_map_columns must override noise_map");
}

bool Model::noise_map_jacobian(const double* /*x*/, const double* /*u*/, double* /*dg*/) const {
  return false;
}

Car::Car(double length, double dt, bool body_frame_noise)
    : Model({4, 2, body_frame_noise ? 4 : 0, {2}}), length_(length), dt_(dt) {
  detail::require_positive(length, "length");
  detail::require_positive(dt, "dt");
}

void Car::step(const double* x, const double* u, double* next) const {
  const double z[] = {x[0], x[1], x[2], x[3], u[0], u[1]};
  baseline::CarMotion<double>(*this, z).step(next);
}

void Car::noise_map(const double* x, const double* /*u*/, double* g) const {
  std::fill_n(g, 16, 0.0);
  baseline::car_noise_map(x, g);
}

Unicycle::Unicycle(double dt) : Model({3, 2, 0, {2}}), dt_(dt) {
  detail::require_positive(dt, "dt");
}

void Unicycle::step(const double* x, const double* u, double* next) const {
  const double z[] = {x[0], x[1], x[2], u[0], u[1]};
  baseline::UnicycleMotion<double>(*this, z).step(next);
}

Linear::Linear(int states, int controls, std::vector<double> a, std::vector<double> b)
    : Model({states, controls}), a_(std::move(a)), b_(std::move(b)) {
  detail::require_size(a_, static_cast<std::size_t>(states) * states, "A");
  detail::require_size(b_, static_cast<std::size_t>(states) * controls, "B");
}

void Linear::step(const double* x, const double* u, double* next) const {
  const int n = shape().states;
  const int m = shape().controls;
  for (int i = 0; i < n; ++i)
    next[i] = baseline::row_times(&a()[i * n], x, n) + baseline::row_times(&b()[i * m], u, m);
}

TapeModel::TapeModel(ModelShape shape, Tapes tapes)
    : Model(std::move(shape)), tapes_(std::move(tapes)) {
  const int n = this->shape().states;
  const int m = this->shape().controls;
  const int map_size = n * this->shape().noise_map_columns;
  std::vector<int> inputs{n, m};
  if (tapes_.parameters.size() > 0) inputs.push_back(tapes_.parameters.size());
  tapes_.step.require_sizes(inputs, {n}, "the step function");
  tapes_.jacobians.require_sizes(inputs, {n * n, n * m}, "the Jacobian");
  if (map_size == 0) return;
  tapes_.noise_map.require_sizes(inputs, {map_size}, "noise_map");
  tapes_.noise_map_jacobian.require_sizes(inputs, {(n + m) * map_size}, "noise_map's Jacobian");
}

void TapeModel::step(const double* x, const double* u, double* next) const {
  run(tapes_.step, x, u, tapes_.parameters, next);
}

void TapeModel::noise_map(const double* x, const double* u, double* g) const {
  run(tapes_.noise_map, x, u, tapes_.parameters, g);
}

std::shared_ptr<TapeModel> TapeModel::with_continuous_dynamics(ContinuousDynamics dynamics) const {
  const Model& rates = *dynamics.rates();
  const Tapes* const taped = detail::tapes_of(rates);
  require(rates.shape().states == shape().states && rates.shape().controls == shape().controls &&
              (!taped || taped->parameters.size() == tapes_.parameters.size()),
          "rates must have the model's states, controls and parameters");
  auto copy = std::make_shared<TapeModel>(shape(), tapes_);
  copy->continuous_ = std::move(dynamics);
  return copy;
}

ContinuousDynamics::ContinuousDynamics(std::shared_ptr<const Model> rates, double dt,
                                       IntegrationRule rule, int substeps)
    : rates_(std::move(rates)), dt_(dt), rule_(rule), substeps_(substeps) {
  require(rates_ != nullptr, "rates must not be null");
  detail::require_positive(dt, "dt");
  require(rule <= IntegrationRule::kRadau, "rule must be an IntegrationRule");
  require(substeps >= 1 && substeps <= 1000, "substeps must be from 1 to 1000");
  require(!rates_->continuous_dynamics(), "rates must give dx/dt, not a step");
}

ImplicitModel::ImplicitModel(std::shared_ptr<const Model> rates, double dt, int substeps)
    : Model(shape_of(rates)),
      continuous_(std::move(rates), dt, IntegrationRule::kRadau, substeps) {}

void ImplicitModel::step(const double* x, const double* u, double* next) const {
  detail::make_integrator(*this)->step(x, u, next);
}

bool ImplicitModel::jacobians(const double* x, const double* u, double* a, double* b) const {
  return detail::make_integrator(*this)->jacobians(x, u, a, b);
}

void ImplicitModel::noise_map(const double* x, const double* u, double* g) const {
  rates()->noise_map(x, u, g);
}

const TapeModel::Tapes* detail::tapes_of(const Model& model) {
  const auto* implicit = dynamic_cast<const ImplicitModel*>(&model);
  const auto* taped = dynamic_cast<const TapeModel*>(implicit ? implicit->rates().get() : &model);
  return taped ? &taped->tapes() : nullptr;
}

}  // namespace d3roc
