#include "kernels/simd/tiles.hpp"

#include "kernels/simd/band.hpp"

namespace d3roc::D3ROC_ISA {
namespace {

template <int Pieces, int Columns>
D3ROC_INLINE void multiply_tile(const TiledProduct& p, int target_stride, int top, int left) {
  Band<Pieces> sums[Columns] = {};
  if (p.base) {
    const double* base = p.base + left * p.base_stride + top;
    for (int j = 0; j < Columns; ++j, base += p.base_stride) sums[j].load(base);
  }
  const double* a = p.a + top;
  const double* b = p.b + left * p.b_stride;
  int depth = p.depth;
  do {
    const auto factors = load_band<Pieces>(a);
    for (int j = 0; j < Columns; ++j) sums[j].add(factors, b[j * p.b_stride]);
    a += p.a_stride;
    b += p.b_step;
  } while (--depth > 0);
  double* target = p.target + left * target_stride + top;
  for (int j = 0; j < Columns; ++j, target += target_stride) sums[j].store(target);
}

template <int Pieces, int Columns>
D3ROC_INLINE void multiply_panel(const TiledProduct& p, int left) {
  const int rows = Pieces > 0 ? Pieces * kPiece : padded(p.rows);
  const bool skips = (Pieces == 0 || Pieces > 2) && p.is_lower;
  // Narrow bands of a narrow panel would have too few sums to keep the processor busy.
  if constexpr (Pieces > 3 && Columns <= 2) {
    if (!skips) return multiply_tile<Pieces, Columns>(p, rows, 0, left);
  }
  each_band(skips ? left : 0, rows, [&](auto height, int top) D3ROC_INLINED {
    multiply_tile<height, Columns>(p, rows, top, left);
  });
}

}  // namespace

template <int Pieces>
void multiply_tiles(const TiledProduct& product) {
  if constexpr (Pieces == 0) {
    static constexpr void (*kUnrolled[kMostPieces])(const TiledProduct&) = {
        multiply_tiles<1>, multiply_tiles<2>, multiply_tiles<3>, multiply_tiles<4>,
        multiply_tiles<5>};
    const int pieces = padded(product.rows) / kPiece;
    if (pieces > 0 && pieces <= kMostPieces) return kUnrolled[pieces - 1](product);
  }
  // Short columns leave registers for wider tiles, which spare a narrow one.
  if (Pieces == 2 && product.columns == 5) return multiply_panel<Pieces, 5>(product, 0);
  if (Pieces == 2 && product.columns == 6) return multiply_panel<Pieces, 6>(product, 0);
  int left = 0;
  for (; left + 4 <= product.columns; left += 4) multiply_panel<Pieces, 4>(product, left);
  if (left + 3 == product.columns) return multiply_panel<Pieces, 3>(product, left);
  if (left + 2 == product.columns) return multiply_panel<Pieces, 2>(product, left);
  if (left + 1 == product.columns) return multiply_panel<Pieces, 1>(product, left);
}

template <int Pieces>
void add_two_squares(double* square, int size, const double* first, double first_gain,
                     const double* second, double second_gain) {
  const int stride = Pieces > 0 ? Pieces * kPiece : padded(size);
  each_band(0, stride, [&](auto height, int top) D3ROC_INLINED {
    Band<height> scaled[] = {load_band<height>(first + top), load_band<height>(second + top)};
    scaled[0].scale(first_gain);
    scaled[1].scale(second_gain);
    double* column = square + top;
    for (int j = 0; j < size; ++j, column += stride) {
      auto sum = load_band<height>(column);
      sum.add(scaled[0], first[j]);
      sum.add(scaled[1], second[j]);
      sum.store(column);
    }
  });
}

#define D3ROC_INSTANTIATE(pieces)                            \
  template void multiply_tiles<pieces>(const TiledProduct&); \
  template void add_two_squares<pieces>(double*, int, const double*, double, const double*, double);
D3ROC_INSTANTIATE(0)
D3ROC_INSTANTIATE(1)
D3ROC_INSTANTIATE(2)
D3ROC_INSTANTIATE(3)
D3ROC_INSTANTIATE(4)
D3ROC_INSTANTIATE(kMostPieces)

}  // namespace d3roc::D3ROC_ISA
