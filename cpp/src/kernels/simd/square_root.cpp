#include "kernels/simd/square_root.hpp"

#include "kernels/simd/band.hpp"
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
    const auto part = [&](int j) D3ROC_INLINED { return load_band<height>(band + j * stride); };
    Band<height> sum{};
    Band<height> odd{};  // since each addition waits for the last
    for (int j = 0; j + 1 < count; j += 2) {
      sum.add(part(j), along[j]);
      odd.add(part(j + 1), along[j + 1]);
    }
    if (count % 2 == 1) sum.add(part(count - 1), along[count - 1]);
    sum.add(odd, 1);
    sum.store(image + top);
    sum.scale(factor);
    for (int j = 0; j < count; ++j) {
      auto reflected = part(j);
      reflected.add(sum, along[j]);
      reflected.store(band + j * stride);
    }
  });
}

}  // namespace d3roc::D3ROC_ISA
