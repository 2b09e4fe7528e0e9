// What one instruction set offers to the portable code.
#include "kernels/ddp/lane_engine.hpp"
#include "kernels/filter/lane_filter.hpp"
#include "kernels/neighbors/brute_force.hpp"
#include "kernels/simd/square_root.hpp"
#include "kernels/single_theta/single_engine.hpp"

#define D3ROC_QUOTE_EXPANDED(name) #name
#define D3ROC_QUOTE(name) D3ROC_QUOTE_EXPANDED(name)

namespace d3roc::D3ROC_ISA {
namespace {

detail::SingleEngine* new_single_engine(const detail::Setup& setup) {
  return new SingleEngine(setup);
}
detail::Engine* new_lane_engine(const detail::Setup& setup) { return new LaneEngine(setup); }

void evaluate_noise(const Noise& noise, const double* z, std::size_t count, int width, double* mean,
                    double* variance) {
  NoiseChannels<double> channels(noise);
  constexpr std::size_t kBlock = 256;
  Series<double> slopes(2, static_cast<std::ptrdiff_t>(kBlock) * channels.slope_count());
  for (std::size_t i = 0; i < count * noise.size(); ++i) mean[i] = 0;
  for (std::size_t row = 0; row < count; row += kBlock) {
    detail::poll_interrupt();
    const std::size_t at = row * noise.size();
    channels.evaluate(z + row * width,
                      static_cast<int>(count - row < kBlock ? count - row : kBlock), width,
                      {variance + at, slopes[0], mean + at, slopes[1]});
  }
}

}  // namespace

extern const detail::KernelTable kTable;
const detail::KernelTable kTable = {
    D3ROC_QUOTE(D3ROC_ISA), kLanes,         new_single_engine, new_lane_engine, kth_distances,
    window_kth_distances,   evaluate_noise, multiply_columns,  reflect_columns, filter_in_lanes};

}  // namespace d3roc::D3ROC_ISA
