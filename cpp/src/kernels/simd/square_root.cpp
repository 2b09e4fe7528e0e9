#include "kernels/simd/square_root.hpp"

#include "kernels/simd/block.hpp"
#include "kernels/simd/tiles.hpp"

namespace d3roc::D3ROC_ISA {

void multiply_columns(const detail::Columns& target, const detail::Factors& factors,
                      double* scratch) {
  const int rows = target.rows;
  for (int left = 0; left < target.count; left += detail::kColumnsAtOnce) {
    const int count =
        target.count - left < detail::kColumnsAtOnce ? target.count - left : detail::kColumnsAtOnce;
    multiply_tiles<0>({scratch, nullptr, factors.a, factors.b + left * factors.b_stride, 0,
                       factors.a_stride, factors.b_stride, factors.b_step, rows, count,
                       factors.depth, false});
    using Panel = View<double, kDynamic, kDynamic>;
    copy(Panel{target.entries + left * target.stride, rows, count, target.stride},
         Panel{scratch, rows, count, padded(rows)});
  }
}

void reflect_columns(const detail::Columns& matrix, const double* along, double factor,
                     double* image) {
  const std::ptrdiff_t stride = matrix.stride;
  const int count = matrix.count;
  each_band(0, padded(matrix.rows), [&](auto height, int top) D3ROC_INLINED {
    double* const band = matrix.entries + top;
    Piece sums[2][height] = {};  // two, since each addition waits for the last
    const auto add = [&](int j, Piece* sum) D3ROC_INLINED {
      for (int i = 0; i < height; ++i)
        sum[i] += along[j] * load_piece(band + j * stride + i * kPiece);
    };
    for (int j = 0; j + 1 < count; j += 2) {
      add(j, sums[0]);
      add(j + 1, sums[1]);
    }
    if (count % 2 == 1) add(count - 1, sums[0]);
    for (int i = 0; i < height; ++i) {
      store_piece(image + top + i * kPiece, sums[0][i] + sums[1][i]);
      sums[0][i] = factor * (sums[0][i] + sums[1][i]);
    }
    for (int j = 0; j < count; ++j) {
      const double share = along[j];
      for (int i = 0; i < height; ++i) {
        double* const piece = band + j * stride + i * kPiece;
        store_piece(piece, load_piece(piece) + share * sums[0][i]);
      }
    }
  });
}

}  // namespace d3roc::D3ROC_ISA
