#include "d3roc/noise_file.hpp"

#include <array>
#include <cstring>
#include <fstream>
#include <stdexcept>
#include <string_view>
#include <type_traits>
#include <utility>

#include "support/checks.hpp"

namespace d3roc {
namespace {

using detail::require;

constexpr std::string_view kMagic = "D3ROCNM\n";
constexpr int kVersion = 1;
constexpr std::size_t kMaxFileBytes = std::size_t{256} << 20;
constexpr const char* kForeign = "this is not a d3roc noise model";
constexpr const char* kDamaged = "the noise model is damaged or cut short";

// CRC-32, as zlib computes it.
std::uint32_t checksum(std::string_view bytes) {
  std::array<std::uint32_t, 256> table{};
  for (std::uint32_t i = 0; i < table.size(); ++i) {
    table[i] = i;
    for (int bit = 0; bit < 8; ++bit) table[i] = (table[i] >> 1) ^ (table[i] & 1 ? 0xEDB88320 : 0);
  }
  std::uint32_t sum = 0xFFFFFFFF;
  for (const char byte : bytes)
    sum = table[(sum ^ static_cast<std::uint8_t>(byte)) & 0xFF] ^ (sum >> 8);
  return ~sum;
}

// Both archives move little-endian words, so that one `transfer` states the layout for both.
struct Writer {
  template <class Word>
  void word(Word& value) {
    for (std::size_t i = 0; i < sizeof(Word); ++i)
      bytes.push_back(static_cast<char>(value >> (8 * i)));
  }
  std::string bytes;
};

struct Reader {
  template <class Word>
  void word(Word& value) {
    expect(sizeof(Word));
    value = 0;
    for (std::size_t i = 0; i < sizeof(Word); ++i) {
      value |= static_cast<Word>(static_cast<std::uint8_t>(bytes[i])) << (8 * i);
    }
    bytes.remove_prefix(sizeof(Word));
  }
  void expect(std::size_t items) const { require(items <= bytes.size(), kDamaged); }
  std::string_view bytes;
};

struct Contents {
  NoiseLabels labels;
  std::vector<double> mixing;
  std::vector<NoiseChannel> channels;
  std::optional<KlBound> bound;
};

template <class Archive>
class Layout {
 public:
  explicit Layout(Archive& archive) : archive_(archive) {}

  template <class... Fields>
  void operator()(Fields&... fields) {
    (transfer(fields), ...);
  }

 private:
  void transfer(Contents& file) { (*this)(file.labels, file.mixing, file.channels, file.bound); }
  void transfer(NoiseLabels& labels) {
    (*this)(labels.states, labels.controls, labels.names, labels.frame, labels.dt);
  }
  void transfer(NoiseChannel& channel) {
    int link = static_cast<int>(channel.link);
    (*this)(channel.inputs, channel.periodic, link, channel.floor, channel.spread, channel.mean);
    require(link == 0 || link == 1, kDamaged);
    channel.link = static_cast<Link>(link);
  }
  void transfer(GaussianProcess& process) {
    (*this)(process.offset, process.prior_variance, process.length_scales, process.centers,
            process.weights, process.projection);
  }
  void transfer(KlBound& bound) {
    std::vector<std::pair<std::string, double>> details(bound.details.begin(), bound.details.end());
    (*this)(bound.value, bound.horizon, bound.method, details);
    bound.details = {details.begin(), details.end()};
  }
  void transfer(std::pair<std::string, double>& entry) { (*this)(entry.first, entry.second); }

  template <class Item>
  void transfer(std::optional<Item>& item) {
    int present = item ? 1 : 0;
    transfer(present);
    if (present == 0) return;
    if (!item) item.emplace();
    transfer(*item);
  }
  template <class Item>
  void transfer(std::vector<Item>& items) {
    sequence(items);
  }
  void transfer(std::string& text) { sequence(text); }
  void transfer(char& value) { bits<std::uint8_t>(value); }
  void transfer(int& value) { bits<std::uint32_t>(value); }
  void transfer(double& value) { bits<std::uint64_t>(value); }

  template <class Sequence>
  void sequence(Sequence& items) {
    auto count = static_cast<std::uint32_t>(items.size());
    archive_.word(count);
    // Item by item, so that a damaged count cannot claim more memory than the bytes justify.
    for (std::uint32_t i = 0; i < count; ++i) {
      if (i == items.size()) items.resize(i + 1);
      transfer(items[i]);
    }
  }

  template <class Word, class Value>
  void bits(Value& value) {
    static_assert(sizeof(Word) == sizeof(Value));
    Word word = 0;
    std::memcpy(&word, &value, sizeof word);
    archive_.word(word);
    std::memcpy(&value, &word, sizeof word);
  }

  Archive& archive_;
};

}  // namespace

std::string encode_noise(const Noise& noise, const std::optional<KlBound>& bound) {
  Writer writer{std::string(kMagic)};
  Contents contents{noise.labels(), noise.mixing(), noise.channels(), bound};
  int version = kVersion;
  Layout<Writer>{writer}(version, contents);
  std::uint32_t sum = checksum(writer.bytes);
  writer.word(sum);
  return writer.bytes;
}

NoiseFile decode_noise(const std::string& bytes) {
  const std::string_view whole(bytes);
  require(whole.substr(0, kMagic.size()) == kMagic, kForeign);
  require(whole.size() >= kMagic.size() + 8, kDamaged);
  const std::string_view body = whole.substr(0, whole.size() - 4);
  std::uint32_t sum = 0;
  Reader{whole.substr(body.size())}.word(sum);
  require(sum == checksum(body), kDamaged);

  Reader reader{body.substr(kMagic.size())};
  Layout<Reader> read(reader);
  int version = 0;
  read(version);
  require(version <= kVersion, "the noise model has format version " + std::to_string(version) +
                                   ", from a newer d3roc; this one reads up to version " +
                                   std::to_string(kVersion) + ", so upgrade d3roc");
  Contents contents;
  read(contents);
  require(version >= 1 && reader.bytes.empty(), kDamaged);
  return {std::make_shared<Noise>(std::move(contents.channels), std::move(contents.mixing),
                                  std::move(contents.labels)),
          std::move(contents.bound)};
}

NoiseFile load_noise(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  if (!file) throw std::runtime_error("cannot open " + path);
  try {
    std::string bytes(kMagic.size(), '\0');
    file.read(bytes.data(), static_cast<std::streamsize>(bytes.size()));
    require(bytes == kMagic, kForeign);
    for (std::array<char, 1 << 14> block{}; file.read(block.data(), block.size()).gcount() > 0;) {
      bytes.append(block.data(), file.gcount());
      require(bytes.size() <= kMaxFileBytes, "it is over 256 MiB, too large for a noise model");
    }
    return decode_noise(bytes);
  } catch (const std::invalid_argument& error) {
    throw std::invalid_argument(path + ": " + error.what());
  }
}

}  // namespace d3roc
