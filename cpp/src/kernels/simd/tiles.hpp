// Products of doubles at any size, a register-sized tile at a time. Eigen's general product spends
// longer packing such small matrices than multiplying them.
#pragma once

#include <cstddef>

#include "kernels/simd/pieces.hpp"

namespace d3roc::D3ROC_ISA {

constexpr int kMostPieces = 5;

/// target = base + a b. A name that ends in `stride` is the distance between columns.
struct TiledProduct {
  double* target;      ///< padded
  const double* base;  ///< null for zero
  const double* a;
  const double* b;
  std::ptrdiff_t base_stride;
  std::ptrdiff_t a_stride;
  std::ptrdiff_t b_stride;
  std::ptrdiff_t b_step;  ///< between its rows
  int rows;
  int columns;
  int depth;
  bool is_lower;  ///< tiles above the diagonal are left out
};

/// `Pieces` is the height, up to kMostPieces, or zero for any.
template <int Pieces>
void multiply_tiles(const TiledProduct& product);

/// The padded square gains first_gain first first' + second_gain second second'.
template <int Pieces>
void add_two_squares(double* square, int size, const double* first, double first_gain,
                     const double* second, double second_gain);

}  // namespace d3roc::D3ROC_ISA
