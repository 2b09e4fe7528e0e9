#include <array>

#include "bindings.hpp"
#include "d3roc/term.hpp"
#include "model/outline.hpp"

namespace d3roc::bindings {
namespace {

QuadraticCost make_quadratic(int n, int m, const Array& q, const Array& r, const Array& qf,
                             const Array& goal, const Array& u_ref) {
  QuadraticCost cost{to_vector(q), to_vector(r), to_vector(qf), to_vector(goal), to_vector(u_ref)};
  cost.validate(n, m);
  return cost;
}

Field to_field(const py::handle& value) {
  if (py::isinstance<Tape>(value)) return value.cast<Tape>();
  if (py::isinstance<py::str>(value)) return value.cast<std::string>();
  const bool is_texts = py::isinstance<py::list>(value) && py::len(value) > 0 &&
                        py::isinstance<py::str>(value[py::int_(0)]);
  return is_texts ? Field(value.cast<std::vector<std::string>>()) : to_vector(value.cast<Array>());
}

std::shared_ptr<Function> function_of(const std::string& tag, const py::dict& given,
                                      const ModelShape& shape) {
  return make_function(tag, to_fields(given), shape);
}

}  // namespace

Fields to_fields(const py::dict& given) {
  Fields fields;
  for (const auto& item : given) fields[item.first.cast<std::string>()] = to_field(item.second);
  return fields;
}

py::dict to_dict(const Fields& fields) {
  py::dict lists;
  for (const auto& item : fields) {
    const Field& field = item.second;
    if (field.tape()) continue;
    lists[item.first.c_str()] =
        field.texts().empty() ? py::cast(field.numbers()) : py::cast(field.texts());
  }
  return lists;
}

void bind_terms(py::module_& module) {
  py::class_<QuadraticCost>(module, "QuadraticCost").def(py::init(&make_quadratic));
  py::class_<TapeCost>(module, "TapeCost")
      .def(py::init([](const std::array<Tape, 4>& tapes, const std::vector<double>& goal,
                       const Parameters& parameters) {
        return TapeCost{tapes[0], tapes[1], tapes[2], tapes[3], goal, parameters};
      }));
  py::class_<ChangeCost>(module, "ChangeCost").def(py::init<std::vector<double>>());
  py::class_<Function, std::shared_ptr<Function>>(module, "Function")
      .def(py::init(&function_of))
      .def_property_readonly("tag", &Function::tag)
      .def_property_readonly("fields", [](const Function& self) { return to_dict(self.fields()); });
  py::class_<Term>(module, "Term")
      .def(py::init(
          [](const std::shared_ptr<Function>& h, bool is_hard, bool is_equal, double weight) {
            using Role = Term::Role;
            const Role soft = is_equal ? Role::kLeastSquares : Role::kPenalty;
            return Term(h, !is_hard ? soft : is_equal ? Role::kEquality : Role::kBound, weight, 0);
          }))
      .def("with_probability",
           [](const Term& own, double probability) {
             return Term(own.shared_function(), own.role(), own.weight(), probability)
                 .with_parameter_values(own.parameters().values);
           })
      .def_property_readonly(
          "function",
          [](const Term& own) { return std::const_pointer_cast<Function>(own.shared_function()); })
      .def_property_readonly("is_equal",
                             [](const Term& own) {
                               return own.role() == Term::Role::kEquality ||
                                      own.role() == Term::Role::kLeastSquares;
                             })
      .def_property_readonly("weight", &Term::weight)
      .def_property_readonly("probability", &Term::probability)
      .def_property_readonly("parameters", &Term::parameters);
  module.def("require_convex", [](const Array& corners, int count) {
    std::vector<double> all = to_vector(corners);
    detail::orient_outlines(all, count);
  });
}

}  // namespace d3roc::bindings
