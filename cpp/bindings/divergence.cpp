#include "d3roc/divergence.hpp"

#include "bindings.hpp"

namespace d3roc::bindings {
namespace {

Samples to_samples(const Array& array) {
  if (array.ndim() != 2) throw std::invalid_argument("samples must be a matrix");
  return {array.data(), static_cast<std::size_t>(array.shape(0)), static_cast<int>(array.shape(1))};
}

std::vector<double> windows(const Array& residuals, const Array& references, int k, int threads) {
  if (residuals.ndim() != 3 || references.ndim() != 3) {
    throw std::invalid_argument("residuals and references must have three axes");
  }
  const auto size = [](const Array& array, int axis) {
    return static_cast<int>(array.shape(axis));
  };
  const int width = size(residuals, 0) - size(references, 0) + 1;
  checked(references, references.shape(0) * references.shape(1) * width * residuals.shape(2),
          "references");
  WithoutGil release;
  return window_divergences(residuals.data(), size(residuals, 0), size(residuals, 1),
                            size(residuals, 2), width, references.data(), size(references, 1),
                            {k, NeighborSearch::kAuto, threads});
}

}  // namespace

void bind_divergence(py::module_& module) {
  module.def("knn_divergence", [](const Array& p, const Array& q, int k, int search, int threads) {
    WithoutGil release;
    return knn_divergence(to_samples(p), to_samples(q),
                          {k, static_cast<NeighborSearch>(search), threads});
  });
  module.def("log_neighbor_distances", [](const Array& points, int k, int threads) {
    std::vector<double> distances;
    {
      WithoutGil release;
      distances = log_neighbor_distances(to_samples(points), {k, NeighborSearch::kAuto, threads});
    }
    return to_array(distances, {points.shape(0)});
  });
  module.def("window_divergences", windows);
  module.def("spread_ties", [](const Array& points) {
    std::vector<double> spread;
    {
      WithoutGil release;
      spread = spread_ties(to_samples(points));
    }
    return to_array(spread, {points.shape(0), points.shape(1)});
  });
}

}  // namespace d3roc::bindings
