#include "d3roc/fields.hpp"

#include <cmath>
#include <limits>
#include <stdexcept>

namespace d3roc {

FieldReader::FieldReader(const Fields& fields, std::string subject)
    : fields_(fields), subject_(std::move(subject)) {}

const Field& FieldReader::find(const std::string& name) {
  static const Field missing;
  read_.insert(name);
  const auto found = fields_.find(name);
  return found == fields_.end() ? missing : found->second;
}

void FieldReader::expect(bool condition, const std::string& name, const char* what) const {
  if (!condition) throw std::invalid_argument("'" + name + "' of " + subject_ + " must be " + what);
}

std::vector<double> FieldReader::numbers(const std::string& name) {
  const Field& field = find(name);
  expect(field.texts().empty() && !field.tape(), name, "numbers");
  return field.numbers();
}

std::vector<int> FieldReader::integers(const std::string& name) {
  std::vector<int> all;
  for (const double each : numbers(name)) {
    expect(each == std::round(each) && std::abs(each) <= std::numeric_limits<int>::max(), name,
           "whole");
    all.push_back(static_cast<int>(each));
  }
  return all;
}

std::vector<std::string> FieldReader::texts(const std::string& name) {
  const Field& field = find(name);
  expect(field.numbers().empty() && !field.tape(), name, "text");
  return field.texts();
}

double FieldReader::number(const std::string& name) {
  const std::vector<double> all = numbers(name);
  expect(all.size() == 1, name, "one number");
  return all[0];
}

int FieldReader::integer(const std::string& name) {
  number(name);
  return integers(name)[0];
}

std::string FieldReader::text(const std::string& name) {
  const std::vector<std::string> all = texts(name);
  expect(all.size() <= 1, name, "one text");
  return all.empty() ? "" : all[0];
}

Tape FieldReader::tape(const std::string& name) {
  const Field& field = find(name);
  expect(field.numbers().empty() && field.texts().empty(), name, "a tape");
  return field.tape() ? *field.tape() : Tape();
}

void FieldReader::require_all_read() const {
  for (const auto& field : fields_) {
    if (read_.count(field.first) > 0) continue;
    throw std::invalid_argument(
        subject_ + " has the field '" + field.first +
        "', which this d3roc does not know: check its spelling, or upgrade");
  }
}

}  // namespace d3roc
