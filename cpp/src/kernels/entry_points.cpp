// What one instruction set offers to the portable code.
#include "kernels/ddp/ddp.hpp"
#include "kernels/neighbors/brute_force.hpp"

#define D3ROC_QUOTE_EXPANDED(name) #name
#define D3ROC_QUOTE(name) D3ROC_QUOTE_EXPANDED(name)

namespace d3roc::D3ROC_ISA {
namespace {

template <class T>
detail::Engine* new_engine(const Problem& problem, const SolverSettings& settings) {
  return new Ddp<T>(problem, settings);
}

void evaluate_noise(const Noise& noise, const double* z, std::size_t count, int width, double* mean,
                    double* variance) {
  NoiseChannels<double> channels(noise);
  Series<double> slopes(2, channels.slope_count());
  for (std::size_t row = 0; row < count; ++row) {
    for (int j = 0; j < noise.size(); ++j) mean[j] = 0;
    channels.evaluate(z + row * width, 1, width, {variance, slopes[0], mean, slopes[1]});
    mean += noise.size();
    variance += noise.size();
  }
}

}  // namespace

extern const detail::KernelTable kTable;
const detail::KernelTable kTable = {D3ROC_QUOTE(D3ROC_ISA), kLanes,        new_engine<double>,
                                    new_engine<Pack>,       kth_distances, window_kth_distances,
                                    evaluate_noise};

}  // namespace d3roc::D3ROC_ISA
