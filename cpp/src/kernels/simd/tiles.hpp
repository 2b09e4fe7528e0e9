// Products of doubles at any size, a register-sized tile at a time. Eigen's general product spends
// longer packing such small matrices than multiplying them.
#pragma once

#include <cstddef>

#include "kernels/simd/pieces.hpp"

namespace d3roc::D3ROC_ISA {

constexpr int kMostPieces = 5;

template <int Count>
using Height = std::integral_constant<int, Count>;

/// For padded `rows`, calls body(Height<1, 2 or 3>, top) down the rows from `top` on. Three pieces
/// of four columns are as many sums as the registers hold, and one alone is too few to keep the
/// processor busy.
template <class Body>
D3ROC_INLINE void each_band(int top, int rows, Body body) {
  int left = rows - top;
  for (; left > 4 * kPiece || left == 3 * kPiece; left -= 3 * kPiece, top += 3 * kPiece)
    body(Height<3>{}, top);
  for (; left >= 2 * kPiece; left -= 2 * kPiece, top += 2 * kPiece) body(Height<2>{}, top);
  if (left > 0) body(Height<1>{}, top);
}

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
