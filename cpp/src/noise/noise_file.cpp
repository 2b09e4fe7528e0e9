#include "d3roc/noise_file.hpp"

#include <stdexcept>
#include <utility>

#include "support/archive.hpp"

namespace d3roc {
namespace detail {

void transfer(Archive& archive, NoiseLabels& labels) {
  archive(labels.states, labels.controls, labels.names, labels.frame, labels.dt);
}

void transfer(Archive& archive, GaussianProcess& process) {
  archive(process.offset, process.prior_variance, process.length_scales, process.centers,
          process.weights, process.projection);
}

void transfer(Archive& archive, NoiseChannel& channel) {
  int link = static_cast<int>(channel.link);
  archive(channel.inputs, channel.periodic, link, channel.floor, channel.spread, channel.mean);
  if (archive.version() >= 2) archive(channel.memory.rho, channel.memory.kappa);
  archive.expect(link == 0 || link == 1);
  channel.link = static_cast<Link>(link);
}

void transfer(Archive& archive, std::pair<std::string, double>& entry) {
  archive(entry.first, entry.second);
}

void transfer(Archive& archive, KlBound& bound) {
  std::vector<std::pair<std::string, double>> details(bound.details.begin(), bound.details.end());
  archive(bound.value, bound.horizon, bound.method, details);
  bound.details = {details.begin(), details.end()};
}

}  // namespace detail
namespace {

constexpr detail::FileKind kNoiseFile{"D3ROCNM\n", 2, "noise model"};

struct Contents {
  void transfer(detail::Archive& archive) { archive(labels, mixing, channels, bound); }

  NoiseLabels labels;
  std::vector<double> mixing;
  std::vector<NoiseChannel> channels;
  std::optional<KlBound> bound;
};

}  // namespace

std::string encode_noise(const Noise& noise, const std::optional<KlBound>& bound) {
  // White noise needs nothing of version 2, and stays readable by the releases before it.
  auto archive = detail::Archive::to_write(kNoiseFile, noise.has_memory() ? 2 : 1);
  Contents{noise.labels(), noise.mixing(), noise.channels(), bound}.transfer(archive);
  return archive.close();
}

NoiseFile decode_noise(const std::string& bytes) {
  auto archive = detail::Archive::to_read(kNoiseFile, bytes);
  Contents contents;
  contents.transfer(archive);
  archive.close();
  return {std::make_shared<Noise>(std::move(contents.channels), std::move(contents.mixing),
                                  std::move(contents.labels)),
          std::move(contents.bound)};
}

NoiseFile load_noise(const std::string& path) {
  try {
    return decode_noise(detail::read_file(kNoiseFile, path));
  } catch (const std::invalid_argument& error) {
    throw std::invalid_argument(path + ": " + error.what());
  }
}

}  // namespace d3roc
