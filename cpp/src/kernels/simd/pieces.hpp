// A register's worth of a column of doubles. A single theta is vectorised within its matrices,
// whatever their size: the last piece of a column reads past its end, and what it finds there never
// reaches a result.
#pragma once

#include "kernels/simd/lanes.hpp"

#if defined(__clang__)
#define D3ROC_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define D3ROC_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype((a) < (b)){__VA_ARGS__})
#endif

namespace d3roc::D3ROC_ISA {

/// Wider pieces would be mostly padding at the sizes of robots.
constexpr int kPiece = kLanes < 4 ? kLanes : 4;

using Piece = double __attribute__((vector_size(8 * kPiece)));
typedef Piece UnalignedPiece __attribute__((aligned(8)));  // Clang ignores that on an alias

constexpr int padded(int rows) { return (rows + kPiece - 1) & -kPiece; }

D3ROC_INLINE Piece load_piece(const double* source) {
  return *reinterpret_cast<const UnalignedPiece*>(source);
}

D3ROC_INLINE void store_piece(double* target, Piece piece) {
  *reinterpret_cast<UnalignedPiece*>(target) = piece;
}

/// The first `count` entries of `head`, for a count up to kPiece, and then those of `tail`.
D3ROC_INLINE Piece splice(Piece head, int count, Piece tail) {
  static constexpr double kSigns[] = {-1, -1, -1, -1, 0, 0, 0, 0};
  return load_piece(kSigns + 4 - count) < 0 ? head : tail;
}

/// Transposes a square of pieces.
template <class P>
D3ROC_INLINE void flip(P (&square)[2]) {
  const auto [a, b] = square;
  square[0] = P{a[0], b[0]};
  square[1] = P{a[1], b[1]};
}
template <class P>
D3ROC_INLINE void flip(P (&square)[4]) {
  const auto [a, b, c, d] = square;
  const P mixed[] = {D3ROC_SHUFFLE(a, b, 0, 4, 2, 6), D3ROC_SHUFFLE(a, b, 1, 5, 3, 7),
                     D3ROC_SHUFFLE(c, d, 0, 4, 2, 6), D3ROC_SHUFFLE(c, d, 1, 5, 3, 7)};
  for (int i = 0; i < 2; ++i) {
    square[i] = D3ROC_SHUFFLE(mixed[i], mixed[i + 2], 0, 1, 4, 5);
    square[i + 2] = D3ROC_SHUFFLE(mixed[i], mixed[i + 2], 2, 3, 6, 7);
  }
}

D3ROC_INLINE double total(Piece piece) {
  const double half = piece[0] + piece[kPiece / 2];
  return kPiece == 2 ? half : half + (piece[1] + piece[kPiece - 1]);
}

}  // namespace d3roc::D3ROC_ISA
