#include "d3roc/controller_file.hpp"

#include <stdexcept>

#include "compat/flat_file.hpp"
#include "files/sections.hpp"
#include "support/tape_archive.hpp"

namespace d3roc {
namespace detail {
namespace {

constexpr int kFirstWithSections = 5;
constexpr FileKind kControllerFile = {"D3ROCCT\n", kFirstWithSections, "controller"};

void transfer_field(Archive& archive, std::string& name, Field& field) {
  std::vector<double> numbers = field.numbers();
  std::vector<std::string> texts = field.texts();
  std::optional<Tape> tape;
  if (field.tape()) tape = *field.tape();
  archive(name, numbers, texts, tape);
  archive.expect((numbers.empty() ? 0 : 1) + (texts.empty() ? 0 : 1) + (tape ? 1 : 0) <= 1);
  field = tape ? Field(*tape) : texts.empty() ? Field(numbers) : Field(texts);
}

void write_section(Archive& archive, Section section) {
  Archive body = archive.start_part();
  for (auto& field : section.fields) {
    std::string name = field.first;
    transfer_field(body, name, field.second);
  }
  std::string bytes = body.written();
  archive(section.tag, bytes);
}

Section read_section(Archive& archive) {
  Section section;
  std::string bytes;
  archive(section.tag, bytes);
  // Before the body, which a later release may lay out in another way.
  require_known(section.tag);
  for (Archive body = archive.start_part(bytes); !body.is_at_end();) {
    std::string name;
    Field field;
    transfer_field(body, name, field);
    archive.expect(section.fields.emplace(name, field).second);
  }
  return section;
}

}  // namespace
}  // namespace detail

std::string encode_controller(const ControllerFile& file) {
  detail::require(file.problem != nullptr, "the problem must not be null");
  // What a robot with an earlier release can read is written for it.
  const std::optional<int> version = detail::released_version_for(file);
  auto archive = detail::Archive::to_write(detail::kControllerFile,
                                           version.value_or(detail::kFirstWithSections));
  if (version) {
    detail::write_flat_file(archive, file);
  } else {
    for (const detail::Section& each : detail::sections_of(file))
      detail::write_section(archive, each);
  }
  return archive.close();
}

ControllerFile decode_controller(const std::string& bytes) {
  auto archive = detail::Archive::to_read(detail::kControllerFile, bytes);
  if (archive.version() < detail::kFirstWithSections) return detail::read_flat_file(archive);
  std::vector<detail::Section> sections;
  while (!archive.is_at_end()) sections.push_back(detail::read_section(archive));
  return detail::controller_of(sections);
}

Controller load_controller(const std::string& path) {
  try {
    const ControllerFile file = decode_controller(detail::read_file(detail::kControllerFile, path));
    return {file.problem, file.settings};
  } catch (const std::invalid_argument& error) {
    throw std::invalid_argument(path + ": " + error.what());
  }
}

}  // namespace d3roc
