// Named plain data: what a function is made from, and what a section of a controller file holds.
#pragma once

#include <initializer_list>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "d3roc/tape.hpp"

namespace d3roc {

/// A list of numbers, a list of texts, or a tape. The other two are then empty.
class Field {
 public:
  Field() = default;
  Field(double number) : numbers_{number} {}
  Field(int number) : Field(static_cast<double>(number)) {}
  Field(std::initializer_list<double> numbers) : numbers_(numbers) {}
  Field(std::vector<double> numbers) : numbers_(std::move(numbers)) {}
  Field(const std::vector<int>& numbers) : numbers_(numbers.begin(), numbers.end()) {}
  Field(const char* text) : texts_{text} {}
  Field(std::string text) : texts_{std::move(text)} {}
  Field(std::vector<std::string> texts) : texts_(std::move(texts)) {}
  Field(Tape tape) : tapes_{std::move(tape)} {}

  const std::vector<double>& numbers() const { return numbers_; }
  const std::vector<std::string>& texts() const { return texts_; }
  /// Null if it holds none.
  const Tape* tape() const { return tapes_.empty() ? nullptr : tapes_.data(); }

 private:
  std::vector<double> numbers_;
  std::vector<std::string> texts_;
  std::vector<Tape> tapes_;
};

using Fields = std::map<std::string, Field>;

/// Every call throws std::invalid_argument, naming the field, if that is of another type or size. A
/// list, a text or a tape that is missing is empty; a single number must be there.
class FieldReader {
 public:
  /// `subject` names the owner of the fields in errors. The fields must outlive the reader.
  FieldReader(const Fields& fields, std::string subject);

  bool has(const std::string& name) const { return fields_.count(name) > 0; }
  double number(const std::string& name);
  int integer(const std::string& name);
  std::string text(const std::string& name);
  Tape tape(const std::string& name);
  std::vector<double> numbers(const std::string& name);
  std::vector<int> integers(const std::string& name);
  std::vector<std::string> texts(const std::string& name);

  /// Throws if a field was never asked for. To ignore one from a newer release would change what
  /// the controller does.
  void require_all_read() const;

 private:
  const Field& find(const std::string& name);
  void expect(bool condition, const std::string& name, const char* what) const;

  const Fields& fields_;
  std::string subject_;
  std::set<std::string> read_;
};

}  // namespace d3roc
