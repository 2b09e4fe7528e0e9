#include "model/geometry.hpp"

#include "kernels/model/geometry.hpp"

namespace d3roc::detail {

double wrapped(double angle) { return baseline::wrap_angle(angle); }

void difference(const ModelShape& shape, const double* x, const double* anchor, double* result) {
  for (int i = 0; i < shape.states; ++i) result[i] = x[i];
  baseline::move_near(shape, anchor, result);
  for (int i = 0; i < shape.states; ++i) result[i] -= anchor[i];
}

void make_continuous(const ModelShape& shape, const double* start, double* states,
                     std::size_t count) {
  for (std::size_t row = 0; row < count; ++row) {
    double* const state = states + row * shape.states;
    baseline::move_near(shape, row > 0 ? state - shape.states : start, state);
  }
}

}  // namespace d3roc::detail
