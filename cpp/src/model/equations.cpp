#include "boundary/equations.hpp"

#include <algorithm>
#include <string>
#include <utility>

#include "support/checks.hpp"

namespace d3roc {
namespace {

using detail::Equations;
using detail::require;

int count_numbers(const Equations& equations) {
  return equations.kind == Equations::kCar
             ? 1
             : static_cast<int>(equations.a.size() + equations.b.size());
}

// Of a built-in model.
void append_number(const Equations& equations, const ModelShape& shape, int place,
                   Parameters& parameters) {
  if (equations.kind == Equations::kCar) {
    parameters = {{"length"}, {equations.length}};
    return;
  }
  const bool is_in_a = place < shape.states * shape.states;
  const int at = is_in_a ? place : place - shape.states * shape.states;
  const int width = is_in_a ? shape.states : shape.controls;
  parameters.names.push_back((is_in_a ? "A[" : "B[") + std::to_string(at / width) + "," +
                             std::to_string(at % width) + "]");
  parameters.values.push_back((is_in_a ? equations.a : equations.b)[at]);
}

}  // namespace

const Equations& Equations::of(const Model& model) {
  static const Equations own_code;
  return model.equations_ ? *model.equations_ : own_code;
}

void Equations::give_to(Model& model) && {
  model.parameters_ = tapes ? tapes->parameters : rates ? rates->step_parameters() : Parameters();
  for (const int place : open) {
    require(place >= 0 && place < count_numbers(*this) &&
                std::count(open.begin(), open.end(), place) == 1,
            "a step parameter must be one of the model's numbers");
    append_number(*this, model.shape(), place, model.parameters_);
  }
  model.equations_ = std::make_shared<Equations>(std::move(*this));
}

const TapeModel::Tapes* Equations::any_tapes() const {
  const Equations& own = rates ? of(*rates) : *this;
  return own.tapes ? &*own.tapes : nullptr;
}

std::shared_ptr<Model> Equations::make(const ModelShape& shape,
                                       const ContinuousDynamics* continuous) const {
  if (kind == kImplicit && continuous)
    return std::make_shared<ImplicitModel>(continuous->rates(), continuous->dt(),
                                           continuous->substeps());
  if (kind == kTaped && tapes) {
    const auto taped = std::make_shared<TapeModel>(shape, *tapes);
    return continuous ? taped->with_continuous_dynamics(*continuous) : taped;
  }
  std::shared_ptr<Model> model;
  if (kind == kCar) model = std::make_shared<Car>(length, dt, shape.noise_map_columns > 0);
  if (kind == kUnicycle) model = std::make_shared<Unicycle>(dt);
  if (kind == kLinear) model = std::make_shared<Linear>(shape.states, shape.controls, a, b);
  require(model != nullptr, "the model's equations are not complete");
  if (open.empty() && center.empty()) return model;
  if (!center.empty()) {
    require(kind == kLinear, "only a linear model has a center");
    require_size(center, shape.states + shape.controls, "center");
    require_finite(center.data(), center.size(), "center");
  }
  Equations opened = of(*model);
  opened.open = open;
  opened.center = center;
  std::move(opened).give_to(*model);
  return model;
}

Parameters all_parameters(const Model& model) {
  const Equations& equations = Equations::of(model);
  if (equations.rates) return all_parameters(*equations.rates);
  if (count_numbers(equations) == 0) return model.step_parameters();
  Parameters all;
  for (int place = 0; place < count_numbers(equations); ++place)
    append_number(equations, model.shape(), place, all);
  return all;
}

std::shared_ptr<const Model> with_step_parameters(const std::shared_ptr<const Model>& model,
                                                  const std::vector<std::string>& names) {
  require(model != nullptr, "model must not be null");
  const auto& given = model->step_parameters().names;
  const auto is_given = [&](const std::string& name) {
    return std::find(given.begin(), given.end(), name) != given.end();
  };
  if (std::all_of(names.begin(), names.end(), is_given)) return model;
  Equations equations = Equations::of(*model);
  if (const ContinuousDynamics* own = equations.rates ? model->continuous_dynamics() : nullptr)
    return std::make_shared<ImplicitModel>(with_step_parameters(own->rates(), names), own->dt(),
                                           own->substeps());
  const std::vector<std::string> known = all_parameters(*model).names;
  for (const std::string& name : names) {
    const auto place = std::find(known.begin(), known.end(), name) - known.begin();
    require(is_given(name) || place < count_numbers(equations),
            "the parameter '" + name + "' is none that the model declares");
    if (std::count(equations.open.begin(), equations.open.end(), place) == 0)
      equations.open.push_back(static_cast<int>(place));
  }
  return equations.make(model->shape(), nullptr);
}

bool detail::noise_map_reads(const Model& model, int input) {
  const Equations& equations = Equations::of(model);
  if (equations.kind == Equations::kCar) return input == 2;
  const int n = model.shape().states;
  const TapeModel::Tapes* const tapes = equations.any_tapes();
  return !tapes || tapes->noise_map.reads(input < n ? 0 : 1, input < n ? input : input - n);
}

std::shared_ptr<Model> detail::with_values(const Model& model, const std::vector<double>& values) {
  Equations equations = Equations::of(model);
  const ContinuousDynamics* const continuous = model.continuous_dynamics();
  if (equations.rates)
    return std::make_shared<ImplicitModel>(with_values(*equations.rates, values), continuous->dt(),
                                           continuous->substeps());
  require_size(values, equations.tapes ? model.step_parameters().size() : count_numbers(equations),
               "the parameters");
  if (equations.tapes) equations.tapes->parameters.values = values;
  if (equations.kind == Equations::kCar) equations.length = values[0];
  std::copy_n(values.data(), equations.a.size(), equations.a.data());
  std::copy_n(values.data() + equations.a.size(), equations.b.size(), equations.b.data());
  return equations.make(model.shape(), continuous);
}

}  // namespace d3roc
