// Saved noise models. docs/file-formats.md describes the bytes.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "d3roc/noise.hpp"

namespace d3roc {

struct KlBound {
  double value = 0;
  int horizon = 0;
  std::string method;
  std::map<std::string, double> details;
};

struct NoiseFile {
  std::shared_ptr<Noise> noise;
  std::optional<KlBound> bound;
};

std::string encode_noise(const Noise& noise, const std::optional<KlBound>& bound);
/// Throws std::invalid_argument if the bytes are damaged or come from a newer format version.
NoiseFile decode_noise(const std::string& bytes);
NoiseFile load_noise(const std::string& path);

}  // namespace d3roc
