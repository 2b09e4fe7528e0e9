#include "model/matrices.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/simd/convexify.hpp"
#include "support/checks.hpp"

namespace d3roc::detail {
namespace {

// Rounding in the user's own arithmetic may leave this much asymmetry or negative curvature.
constexpr double kRoundOff = 1e-9;

// The spectrum after scaling to a unit diagonal, so that mixed units hide nothing.
struct ScaledSpectrum {
  ScaledSpectrum(const double* matrix, int size)
      : scale(size), values(size), vectors(static_cast<std::size_t>(size) * size) {
    for (int i = 0; i < size; ++i) scale[i] = std::sqrt(std::abs(matrix[i * size + i]));
    const double largest = std::max(*std::max_element(scale.begin(), scale.end()), 1e-100);
    const auto entry = [&](int i, int j) {
      return matrix[i * size + j] / (scale[i] > 0 ? scale[i] : largest) /
             (scale[j] > 0 ? scale[j] : largest);
    };
    std::vector<double> storage(vectors.size());
    baseline::Square<double> scaled{storage.data(), size, size};
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j) {
        scaled(i, j) = 0.5 * (entry(i, j) + entry(j, i));
        asymmetry = std::max(asymmetry, std::abs(entry(i, j) - entry(j, i)));
      }
    }
    baseline::Square<double> basis{vectors.data(), size, size};
    baseline::diagonalize(scaled, basis);
    for (int i = 0; i < size; ++i) values[i] = scaled(i, i);
  }

  std::vector<double> scale;
  std::vector<double> values;
  std::vector<double> vectors;  // one after another
  double asymmetry = 0;
};

}  // namespace

void require_convex(const std::vector<double>& matrices, int size, bool strictly,
                    const char* name) {
  const std::string subject(name);
  const std::size_t area = static_cast<std::size_t>(size) * size;
  require(area > 0 && !matrices.empty() && matrices.size() % area == 0,
          subject + " must be " + std::to_string(size) + " by " + std::to_string(size));
  require_finite(matrices.data(), matrices.size(), name);
  for (std::size_t offset = 0; offset < matrices.size(); offset += area) {
    const ScaledSpectrum spectrum(&matrices[offset], size);
    require(spectrum.asymmetry <= kRoundOff, subject + " must be symmetric");
    const double smallest = *std::min_element(spectrum.values.begin(), spectrum.values.end());
    require(
        strictly ? smallest > 1e-14 : smallest >= -kRoundOff,
        subject + (strictly ? " must be positive definite" : " must be positive semi-definite"));
  }
}

std::vector<double> square_root(const std::vector<double>& matrix, int size) {
  const ScaledSpectrum spectrum(matrix.data(), size);
  std::vector<double> factor(matrix.size());
  for (int k = 0; k < size; ++k) {
    const double* vector = &spectrum.vectors[static_cast<std::size_t>(k) * size];
    const double root = std::sqrt(std::max(spectrum.values[k], 0.0));
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j)
        factor[i * size + j] += spectrum.scale[i] * vector[i] * root * vector[j];
    }
  }
  return factor;
}

}  // namespace d3roc::detail
