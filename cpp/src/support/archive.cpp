#include "support/archive.hpp"

#include <array>
#include <fstream>
#include <stdexcept>

namespace d3roc::detail {
namespace {

constexpr std::size_t kMaxFileBytes = std::size_t{256} << 20;

// CRC-32, as zlib computes it.
std::uint32_t checksum(std::string_view bytes) {
  std::array<std::uint32_t, 256> table{};
  for (std::uint32_t i = 0; i < table.size(); ++i) {
    table[i] = i;
    for (int bit = 0; bit < 8; ++bit) table[i] = (table[i] >> 1) ^ (table[i] & 1 ? 0xEDB88320 : 0);
  }
  std::uint32_t sum = 0xFFFFFFFF;
  for (const char byte : bytes) {
    sum = table[(sum ^ static_cast<std::uint8_t>(byte)) & 0xFF] ^ (sum >> 8);
  }
  return ~sum;
}

void require_mark(const FileKind& kind, std::string_view bytes) {
  require(bytes.substr(0, kind.mark.size()) == kind.mark,
          std::string("this is not a d3roc ") + kind.name);
}

}  // namespace

Archive Archive::to_write(const FileKind& kind, int version) {
  Archive archive(kind, false);
  archive.written_ = kind.mark;
  archive(archive.version_ = version);
  return archive;
}

Archive Archive::to_read(const FileKind& kind, std::string_view bytes) {
  require_mark(kind, bytes);
  Archive archive(kind, true);
  archive.expect(bytes.size() >= kind.mark.size() + 8);
  const std::string_view body = bytes.substr(0, bytes.size() - 4);
  std::uint64_t sum = 0;
  archive.unread_ = bytes.substr(body.size());
  archive.word(sum, 4);
  archive.expect(sum == checksum(body));

  archive.unread_ = body.substr(kind.mark.size());
  archive(archive.version_);
  require(archive.version_ <= kind.newest_version,
          std::string("the ") + kind.name + " has format version " +
              std::to_string(archive.version_) +
              ", from a newer d3roc; this one reads up to version " +
              std::to_string(kind.newest_version) + ", so upgrade d3roc");
  archive.expect(archive.version_ >= 1);
  return archive;
}

Archive Archive::start_part(std::string_view bytes) const {
  Archive part(kind_, is_reading_);
  part.version_ = version_;
  part.unread_ = bytes;
  return part;
}

void Archive::expect(bool condition) const {
  if (condition) return;
  throw std::invalid_argument(std::string("the ") + kind_.name + " is damaged or cut short");
}

std::string Archive::close() {
  expect(unread_.empty());
  std::uint64_t sum = checksum(written_);
  if (!is_reading_) word(sum, 4);
  return written_;
}

void Archive::word(std::uint64_t& value, std::size_t bytes) {
  if (!is_reading_) {
    for (std::size_t i = 0; i < bytes; ++i) written_.push_back(static_cast<char>(value >> (8 * i)));
    return;
  }
  expect(bytes <= unread_.size());
  value = 0;
  for (std::size_t i = 0; i < bytes; ++i) {
    value |= std::uint64_t{static_cast<std::uint8_t>(unread_[i])} << (8 * i);
  }
  unread_.remove_prefix(bytes);
}

std::string read_file(const FileKind& kind, const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  if (!file) throw std::runtime_error("cannot open " + path);
  std::string bytes;
  for (std::array<char, 4096> block{}; file.read(block.data(), block.size()).gcount() > 0;) {
    bytes.append(block.data(), file.gcount());
    if (bytes.size() <= block.size()) require_mark(kind, bytes);
    require(bytes.size() <= kMaxFileBytes, "the file is over 256 MiB, which is the limit");
  }
  return bytes;
}

}  // namespace d3roc::detail
