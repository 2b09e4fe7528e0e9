#include <map>
#include <stdexcept>

#include "boundary/equations.hpp"
#include "d3roc/noise_file.hpp"
#include "files/sections.hpp"
#include "model/correction.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

constexpr std::string_view kFunctionPrefix = "function.";
constexpr const char* kOutOfOrder =
    "the controller is damaged: a section is missing or out of order";

bool is_function(const std::string& tag) { return tag.rfind(kFunctionPrefix, 0) == 0; }

std::vector<std::array<int, 4>> quaternions_of(FieldReader& fields) {
  const std::vector<int> flat = fields.integers("quaternions");
  require(flat.size() % 4 == 0, "a quaternion needs four parts");
  std::vector<std::array<int, 4>> all(flat.size() / 4);
  for (std::size_t i = 0; i < flat.size(); ++i) all[i / 4][i % 4] = flat[i];
  return all;
}

Parameters parameters_of(FieldReader& fields) {
  return {fields.texts("parameter_names"), fields.numbers("parameter_values")};
}

template <class Enum>
Enum choice_of(FieldReader& fields, const char* name, Enum last) {
  const int number = fields.integer(name);
  require(number >= 0 && number <= static_cast<int>(last),
          std::string("the controller has a ") + name + " that this d3roc lacks, so upgrade d3roc");
  return static_cast<Enum>(number);
}

/// Takes the sections one by one. Each builds on those before it.
class Assembly {
 public:
  using Step = void (Assembly::*)(FieldReader&);
  static const std::map<std::string, Step>& steps();

  void add_function(const std::string& tag, const Fields& fields) {
    function_ = make_function(tag, fields, system().model().shape());
  }

  ControllerFile finish() const {
    require(has_settings_ && file_.problem, kOutOfOrder);
    return file_;
  }

 private:
  const System& system() const {
    if (!system_ || file_.problem) throw std::invalid_argument(kOutOfOrder);
    return *system_;
  }

  void read_model(FieldReader& fields) {
    const ModelShape shape{fields.integer("states"), fields.integer("controls"),
                           fields.integer("noise_map_columns"), fields.integers("angles"),
                           quaternions_of(fields)};
    Equations equations{choice_of(fields, "kind", Equations::kImplicit),
                        fields.number("dt"),
                        fields.number("length"),
                        fields.numbers("a"),
                        fields.numbers("b"),
                        fields.integers("open")};
    equations.center = fields.numbers("center");
    if (equations.kind == Equations::kTaped) {
      equations.tapes = {fields.tape("step"), fields.tape("jacobians"), fields.tape("noise_map"),
                         fields.tape("noise_map_jacobian"), parameters_of(fields)};
    }
    std::optional<ContinuousDynamics> continuous;
    if (fields.has("rule")) {
      continuous.emplace(model_, equations.dt, choice_of(fields, "rule", IntegrationRule::kRadau),
                         fields.integer("substeps"));
    }
    model_ = equations.make(shape, continuous ? &*continuous : nullptr);
  }

  void read_system(FieldReader& fields) {
    require(!system_, kOutOfOrder);
    system_ = System(model_, decode_noise(fields.text("noise")).noise)
                  .with_actuators({fields.numbers("lags"), fields.numbers("drift"),
                                   fields.numbers("gains"), fields.numbers("offsets")})
                  .with_delays(fields.integers("delays"))
                  .with_nominal_command(fields.numbers("nominal_command"))
                  .with_dt(fields.number("dt"))
                  .with_names(fields.texts("names"));
  }

  void read_correction(FieldReader& fields) {
    system_ = system().with_correction(std::make_shared<Correction>(correction_of(fields)));
  }

  void read_sensors(FieldReader& fields) {
    system_ = system().with_sensors({fields.integers("states"), fields.tape("value"),
                                     fields.tape("jacobian"), fields.numbers("sigma"),
                                     fields.integers("angles"), quaternions_of(fields),
                                     fields.integers("every"), fields.number("gate")});
  }

  void read_latency(FieldReader& fields) {
    system_ = system().with_latency(fields.numbers("steps"), fields.integers("longest"));
  }

  void read_actuator_limits(FieldReader& fields) {
    system_ = system()
                  .with_saturation(fields.numbers("lower"), fields.numbers("upper"))
                  .with_rate_limits(fields.numbers("rates"));
  }

  void read_state_ranges(FieldReader& fields) {
    system_ = system().with_state_ranges(fields.numbers("lower"), fields.numbers("upper"));
  }

  void read_varying(FieldReader& fields) {
    std::vector<Varying> all = system().varying();
    all.push_back({fields.text("name"), fields.number("drift"), fields.number("error"),
                   fields.number("lower"), fields.number("upper")});
    system_ = system().with_varying(all);
  }

  void read_quadratic_cost(FieldReader& fields) {
    quadratics_.push_back({fields.numbers("q"), fields.numbers("r"), fields.numbers("qf"),
                           fields.numbers("goal"), fields.numbers("u_ref")});
  }

  void read_tape_cost(FieldReader& fields) {
    tapes_.push_back({fields.tape("stage"), fields.tape("stage_expansion"), fields.tape("terminal"),
                      fields.tape("terminal_expansion"), fields.numbers("goal"),
                      parameters_of(fields)});
  }

  void read_change_cost(FieldReader& fields) { changes_.push_back({fields.numbers("weights")}); }

  void read_term(FieldReader& fields) {
    const Term term(function_, choice_of(fields, "role", Term::Role::kEquality),
                    fields.number("weight"), fields.number("probability"));
    terms_.push_back(term.with_parameter_values(fields.numbers("parameter_values")));
  }

  void read_problem(FieldReader& fields) {
    Problem problem = Problem::for_system(system(), fields.integer("horizon"))
                          .with_quadratic_costs(quadratics_)
                          .with_tape_costs(tapes_)
                          .with_change_costs(changes_)
                          .with_terms(terms_)
                          .with_limits(fields.numbers("u_min"), fields.numbers("u_max"))
                          .with_rate_limits(fields.numbers("du_min"), fields.numbers("du_max"));
    if (fields.integer("riccati_terminal_cost") != 0)
      problem = problem.with_riccati_terminal_cost();
    if (fields.integer("steady_u_ref") != 0) problem = problem.with_steady_u_ref();
    if (fields.has("probability_steps"))
      problem = problem.with_probability_steps(fields.integer("probability_steps"));
    file_.problem = std::make_shared<Problem>(std::move(problem));
  }

  void read_settings(FieldReader& fields) {
    file_.settings = {fields.number("kl_bound"),
                      fields.number("deadline"),
                      {fields.integer("max_iterations"), fields.number("tolerance"),
                       fields.integer("noise_gradient") != 0},
                      fields.integer("adapt") != 0};
    if (fields.has("margin")) file_.settings.solver.margin = fields.number("margin");
    if (fields.has("online_margin") && fields.integer("online_margin") != 0)
      file_.settings.solver.margin = kOnlineMargin;
    file_.description = fields.text("description");
    has_settings_ = true;
  }

  std::shared_ptr<const Model> model_;
  std::optional<System> system_;
  std::shared_ptr<const Function> function_;  ///< of the next term
  std::vector<QuadraticCost> quadratics_;
  std::vector<TapeCost> tapes_;
  std::vector<ChangeCost> changes_;
  std::vector<Term> terms_;
  ControllerFile file_;
  bool has_settings_ = false;
};

const std::map<std::string, Assembly::Step>& Assembly::steps() {
  static const std::map<std::string, Step> all = {
      {"model", &Assembly::read_model},
      {"system", &Assembly::read_system},
      {"correction", &Assembly::read_correction},
      {"sensors", &Assembly::read_sensors},
      {"latency", &Assembly::read_latency},
      {"actuator_limits", &Assembly::read_actuator_limits},
      {"state_ranges", &Assembly::read_state_ranges},
      {"varying", &Assembly::read_varying},
      {"quadratic_cost", &Assembly::read_quadratic_cost},
      {"tape_cost", &Assembly::read_tape_cost},
      {"change_cost", &Assembly::read_change_cost},
      {"term", &Assembly::read_term},
      {"problem", &Assembly::read_problem},
      {"settings", &Assembly::read_settings}};
  return all;
}

}  // namespace

void require_known(const std::string& tag) {
  require(is_function(tag) || Assembly::steps().count(tag) > 0,
          "the controller has the section '" + tag + "', which this d3roc lacks, so upgrade d3roc");
}

ControllerFile controller_of(const std::vector<Section>& sections) {
  Assembly assembly;
  for (const Section& section : sections) {
    if (is_function(section.tag)) {
      assembly.add_function(section.tag.substr(kFunctionPrefix.size()), section.fields);
      continue;
    }
    require_known(section.tag);
    FieldReader fields(section.fields, "the section '" + section.tag + "'");
    (assembly.*Assembly::steps().at(section.tag))(fields);
    fields.require_all_read();
  }
  return assembly.finish();
}

}  // namespace d3roc::detail
