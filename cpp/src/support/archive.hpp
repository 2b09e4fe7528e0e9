// The framing of saved files: a mark, a version, little-endian fields and a CRC-32.
#pragma once

#include <cstdint>
#include <cstring>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "support/checks.hpp"

namespace d3roc::detail {

struct FileKind {
  std::string_view mark;
  int newest_version;
  const char* name;
};

/// Writes or reads, so that one function states a layout for both. A type of your own needs a
/// `transfer(Archive&, Type&)` in this namespace.
class Archive {
 public:
  static Archive to_write(const FileKind& kind, int version);
  /// Checks the mark, the checksum and the version. `bytes` must outlive the archive.
  static Archive to_read(const FileKind& kind, std::string_view bytes);

  /// One for a part that is kept as bytes of its own: to write it, or to read these bytes.
  Archive start_part(std::string_view bytes = {}) const;
  const std::string& written() const { return written_; }
  bool is_at_end() const { return unread_.empty(); }

  bool is_reading() const { return is_reading_; }
  int version() const { return version_; }
  /// Throws std::invalid_argument, saying that the file is damaged.
  void expect(bool condition) const;
  /// When writing, returns the sealed bytes. When reading, requires that none is left.
  std::string close();

  template <class... Fields>
  void operator()(Fields&... fields) {
    (field(fields), ...);
  }

 private:
  Archive(const FileKind& kind, bool is_reading) : kind_(kind), is_reading_(is_reading) {}

  void word(std::uint64_t& value, std::size_t bytes);

  template <class Word, class Value>
  void bits(Value& value) {
    Word narrow = 0;
    std::memcpy(&narrow, &value, sizeof narrow);
    std::uint64_t wide = narrow;
    word(wide, sizeof narrow);
    narrow = static_cast<Word>(wide);
    std::memcpy(&value, &narrow, sizeof narrow);
  }

  template <class Sequence>
  void sequence(Sequence& items) {
    std::uint64_t count = items.size();
    word(count, 4);
    // Item by item, so that a damaged count cannot claim more memory than the bytes justify.
    for (std::size_t i = 0; i < count; ++i) {
      if (i == items.size()) items.resize(i + 1);
      field(items[i]);
    }
  }

  void field(char& value) { bits<std::uint8_t>(value); }
  void field(int& value) { bits<std::uint32_t>(value); }
  void field(double& value) { bits<std::uint64_t>(value); }
  void field(bool& value) {
    int number = value ? 1 : 0;
    field(number);
    value = number != 0;
  }
  void field(std::string& text) { sequence(text); }
  template <class Item>
  void field(std::vector<Item>& items) {
    sequence(items);
  }
  template <class Item>
  void field(std::optional<Item>& item) {
    bool is_present = item.has_value();
    field(is_present);
    if (!is_present) return;
    if (!item) item.emplace();
    field(*item);
  }
  template <class Item>
  void field(Item& item) {
    transfer(*this, item);
  }

  FileKind kind_;
  bool is_reading_;
  int version_ = 0;
  std::string written_;
  std::string_view unread_;
};

/// A file's bytes. One of another kind is refused by its first few, and so is an oversized one.
std::string read_file(const FileKind& kind, const std::string& path);

}  // namespace d3roc::detail
