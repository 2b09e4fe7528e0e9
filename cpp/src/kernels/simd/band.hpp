// A few pieces of a column that stay in registers while a product runs. With AVX-512 one register
// holds two of them, so a column gains from the wider registers without any more padding.
#pragma once

#include "kernels/simd/pieces.hpp"

namespace d3roc::D3ROC_ISA {

constexpr int kPiecesInRegister = kLanes / kPiece;

typedef Doubles UnalignedDoubles __attribute__((aligned(8)));

/// A short one keeps to single pieces: a wide load waits for the narrow stores before it.
template <int Pieces, bool IsTall = (Pieces > 3)>
struct Band {
  static constexpr bool kIsWide = IsTall && Pieces >= kPiecesInRegister;
  static constexpr int kInFirst = kIsWide ? kPiecesInRegister : 1;

  D3ROC_INLINE void load(const double* source) {
    if constexpr (kIsWide) first = *reinterpret_cast<const UnalignedDoubles*>(source);
    if constexpr (!kIsWide) first = load_piece(source);
    rest.load(source + kInFirst * kPiece);
  }
  D3ROC_INLINE void store(double* target) const {
    if constexpr (kIsWide) *reinterpret_cast<UnalignedDoubles*>(target) = first;
    if constexpr (!kIsWide) store_piece(target, first);
    rest.store(target + kInFirst * kPiece);
  }
  D3ROC_INLINE void add(const Band& other, double factor) {
    first += other.first * factor;
    rest.add(other.rest, factor);
  }
  D3ROC_INLINE void scale(double factor) {
    first *= factor;
    rest.scale(factor);
  }

  std::conditional_t<kIsWide, Doubles, Piece> first;
  Band<Pieces - kInFirst, IsTall> rest;
};

template <bool IsTall>
struct Band<0, IsTall> {
  D3ROC_INLINE void load(const double* /*source*/) {}
  D3ROC_INLINE void store(double* /*target*/) const {}
  D3ROC_INLINE void add(const Band& /*other*/, double /*factor*/) {}
  D3ROC_INLINE void scale(double /*factor*/) {}
};

template <int Pieces>
D3ROC_INLINE Band<Pieces> load_band(const double* source) {
  Band<Pieces> band;
  band.load(source);
  return band;
}

template <int Count>
using Height = std::integral_constant<int, Count>;

/// For padded `rows`, calls body(Height<pieces>, top) down the rows from `top` on. Three registers
/// of four columns are as many sums as AVX2 holds, and one alone is too few to keep the processor
/// busy.
template <class Body>
D3ROC_INLINE void each_band(int top, int rows, Body body) {
  constexpr int kMost = 3 * kPiecesInRegister;
  const auto take = [&](auto height) D3ROC_INLINED {
    body(height, top);
    top += height * kPiece;
  };
  const auto left = [&]() D3ROC_INLINED { return (rows - top) / kPiece; };
  while (left() > kMost + kPiecesInRegister || left() == kMost) take(Height<kMost>{});
  if constexpr (kPiecesInRegister == 2) {
    if (left() == 5) return take(Height<5>{});
    while (left() >= 4) take(Height<4>{});
    if (left() == 3) return take(Height<3>{});
  }
  while (left() >= 2) take(Height<2>{});
  if (left() > 0) take(Height<1>{});
}

}  // namespace d3roc::D3ROC_ISA
