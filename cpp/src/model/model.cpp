#include "d3roc/model.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "boundary/equations.hpp"
#include "boundary/integrator.hpp"
#include "kernels/model/builtin_models.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

void run(const Tape& tape, const double* x, const double* u, const double* p, double* result) {
  const double* inputs[] = {x, u, p};
  tape.run(inputs, &result);
}

const double* defaults_of(const Model& model) { return model.step_parameters().values.data(); }

const ModelShape& shape_of(const std::shared_ptr<const Model>& rates) {
  detail::require(rates != nullptr, "rates must not be null");
  return rates->shape();
}

}  // namespace

using detail::Equations;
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

void Model::step_with(const double* x, const double* u, const double* /*p*/, double* next) const {
  step(x, u, next);
}

bool Model::jacobians_with(const double* x, const double* u, const double* /*p*/, double* a,
                           double* b) const {
  return jacobians(x, u, a, b);
}

void Model::noise_map_with(const double* x, const double* u, const double* /*p*/, double* g) const {
  noise_map(x, u, g);
}

bool Model::noise_map_jacobian_with(const double* x, const double* u, const double* /*p*/,
                                    double* dg) const {
  return noise_map_jacobian(x, u, dg);
}

ParametricModel::ParametricModel(ModelShape shape, Parameters parameters)
    : Model(std::move(shape)) {
  detail::require_size(parameters.values, parameters.names.size(), "parameters");
  parameters_ = std::move(parameters);
}

void ParametricModel::step(const double* x, const double* u, double* next) const {
  step_with(x, u, defaults_of(*this), next);
}

bool ParametricModel::jacobians(const double* x, const double* u, double* a, double* b) const {
  return jacobians_with(x, u, defaults_of(*this), a, b);
}

void ParametricModel::noise_map(const double* x, const double* u, double* g) const {
  noise_map_with(x, u, defaults_of(*this), g);
}

bool ParametricModel::noise_map_jacobian(const double* x, const double* u, double* dg) const {
  return noise_map_jacobian_with(x, u, defaults_of(*this), dg);
}

bool ParametricModel::jacobians_with(const double* /*x*/, const double* /*u*/, const double* /*p*/,
                                     double* /*a*/, double* /*b*/) const {
  return false;
}

void ParametricModel::noise_map_with(const double* /*x*/, const double* /*u*/, const double* /*p*/,
                                     double* /*g*/) const {
  throw std::logic_error("a model that declares noise_map_columns must override noise_map_with");
}

bool ParametricModel::noise_map_jacobian_with(const double* /*x*/, const double* /*u*/,
                                              const double* /*p*/, double* /*dg*/) const {
  return false;
}

Car::Car(double length, double dt, bool body_frame_noise)
    : Model({4, 2, body_frame_noise ? 4 : 0, {2}}) {
  detail::require_positive(length, "length");
  detail::require_positive(dt, "dt");
  Equations{Equations::kCar, dt, length}.give_to(*this);
}

double Car::length() const { return Equations::of(*this).length; }
double Car::dt() const { return Equations::of(*this).dt; }

void Car::step(const double* x, const double* u, double* next) const {
  step_with(x, u, defaults_of(*this), next);
}

void Car::step_with(const double* x, const double* u, const double* p, double* next) const {
  const double z[] = {x[0], x[1], x[2], x[3], u[0], u[1]};
  baseline::CarMotion<double>(dt(), step_parameters().size() > 0 ? p[0] : length(), z).step(next);
}

void Car::noise_map(const double* x, const double* /*u*/, double* g) const {
  std::fill_n(g, 16, 0.0);
  baseline::car_noise_map(x, g);
}

Unicycle::Unicycle(double dt) : Model({3, 2, 0, {2}}) {
  detail::require_positive(dt, "dt");
  Equations{Equations::kUnicycle, dt}.give_to(*this);
}

double Unicycle::dt() const { return Equations::of(*this).dt; }

void Unicycle::step(const double* x, const double* u, double* next) const {
  const double z[] = {x[0], x[1], x[2], u[0], u[1]};
  baseline::UnicycleMotion<double>(dt(), z).step(next);
}

Linear::Linear(int states, int controls, std::vector<double> a, std::vector<double> b)
    : Model({states, controls}) {
  detail::require_size(a, static_cast<std::size_t>(states) * states, "A");
  detail::require_size(b, static_cast<std::size_t>(states) * controls, "B");
  Equations{Equations::kLinear, 0, 0, std::move(a), std::move(b)}.give_to(*this);
}

const std::vector<double>& Linear::a() const { return Equations::of(*this).a; }
const std::vector<double>& Linear::b() const { return Equations::of(*this).b; }

void Linear::step(const double* x, const double* u, double* next) const {
  const int n = shape().states;
  const int m = shape().controls;
  const auto times = [&](int i, const double* state, const double* control) {
    return baseline::row_times(&a()[i * n], state, n) +
           baseline::row_times(&b()[i * m], control, m);
  };
  const std::vector<double>& center = Equations::of(*this).center;
  for (int i = 0; i < n; ++i)
    next[i] =
        times(i, x, u) + (center.empty() ? 0 : center[i] - times(i, center.data(), &center[n]));
}

void Linear::step_with(const double* x, const double* u, const double* p, double* next) const {
  const int n = shape().states;
  const int m = shape().controls;
  const Equations& own = Equations::of(*this);
  const auto center = [&](int i) { return own.center.empty() ? 0 : own.center[i]; };
  step(x, u, next);
  for (const int place : own.open) {
    if (const int at = place - n * n; at >= 0) {
      next[at / m] += (*p++ - b()[at]) * (u[at % m] - center(n + at % m));
    } else {
      next[place / n] += (*p++ - a()[place]) * (x[place % n] - center(place % n));
    }
  }
}

bool Linear::jacobians_with(const double* /*x*/, const double* /*u*/, const double* p, double* a,
                            double* b) const {
  const Equations& own = Equations::of(*this);
  const auto area = static_cast<int>(own.a.size());
  std::copy(own.a.begin(), own.a.end(), a);
  std::copy(own.b.begin(), own.b.end(), b);
  for (const int place : own.open) (place < area ? a[place] : b[place - area]) = *p++;
  return true;
}

TapeModel::TapeModel(ModelShape shape, Tapes tapes) : Model(std::move(shape)) {
  const int n = this->shape().states;
  const int m = this->shape().controls;
  const int map_size = n * this->shape().noise_map_columns;
  std::vector<int> inputs{n, m};
  if (tapes.parameters.size() > 0) inputs.push_back(tapes.parameters.size());
  detail::require_size(tapes.parameters.values, tapes.parameters.names.size(), "parameters");
  tapes.step.require_sizes(inputs, {n}, "the step function");
  tapes.jacobians.require_sizes(inputs, {n * n, n * m}, "the Jacobian");
  if (map_size > 0) {
    tapes.noise_map.require_sizes(inputs, {map_size}, "noise_map");
    tapes.noise_map_jacobian.require_sizes(inputs, {(n + m) * map_size}, "noise_map's Jacobian");
  }
  Equations equations{Equations::kTaped};
  equations.tapes = std::move(tapes);
  std::move(equations).give_to(*this);
}

const TapeModel::Tapes& TapeModel::tapes() const { return *Equations::of(*this).any_tapes(); }

void TapeModel::step(const double* x, const double* u, double* next) const {
  step_with(x, u, defaults_of(*this), next);
}

void TapeModel::step_with(const double* x, const double* u, const double* p, double* next) const {
  run(tapes().step, x, u, p, next);
}

void TapeModel::noise_map(const double* x, const double* u, double* g) const {
  noise_map_with(x, u, defaults_of(*this), g);
}

void TapeModel::noise_map_with(const double* x, const double* u, const double* p, double* g) const {
  run(tapes().noise_map, x, u, p, g);
}

std::shared_ptr<TapeModel> TapeModel::with_continuous_dynamics(ContinuousDynamics dynamics) const {
  auto copy = std::make_shared<TapeModel>(shape(), tapes());
  copy->continuous_ = std::move(dynamics);
  detail::require_fitting_rates(*copy);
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
    : Model(shape_of(rates)), continuous_(std::move(rates), dt, IntegrationRule::kRadau, substeps) {
  Equations equations{Equations::kImplicit};
  equations.rates = continuous_.rates().get();
  std::move(equations).give_to(*this);
}

void ImplicitModel::step(const double* x, const double* u, double* next) const {
  step_with(x, u, defaults_of(*this), next);
}

bool ImplicitModel::jacobians(const double* x, const double* u, double* a, double* b) const {
  return jacobians_with(x, u, defaults_of(*this), a, b);
}

void ImplicitModel::step_with(const double* x, const double* u, const double* p,
                              double* next) const {
  detail::make_integrator(*this)->step_with(x, u, p, next);
}

bool ImplicitModel::jacobians_with(const double* x, const double* u, const double* p, double* a,
                                   double* b) const {
  return detail::make_integrator(*this)->jacobians_with(x, u, p, a, b);
}

void ImplicitModel::noise_map(const double* x, const double* u, double* g) const {
  rates()->noise_map(x, u, g);
}

void ImplicitModel::noise_map_with(const double* x, const double* u, const double* p,
                                   double* g) const {
  rates()->noise_map_with(x, u, p, g);
}

void detail::require_fitting_rates(const Model& model) {
  if (!model.continuous_dynamics()) return;
  const Model& rates = *model.continuous_dynamics()->rates();
  const int count = rates.step_parameters().size();
  require(rates.shape().states == model.shape().states &&
              rates.shape().controls == model.shape().controls &&
              (count == 0 || count == model.step_parameters().size()),
          "rates must have the model's states, controls and parameters");
}

}  // namespace d3roc
