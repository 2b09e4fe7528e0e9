#include "kernels/ddp/riccati.hpp"
#include "kernels/ddp/rollout.hpp"

namespace d3roc::D3ROC_ISA {
namespace {

template <class T, class S>
class SizedPasses final : public Passes<T> {
 public:
  explicit SizedPasses(Workspace<T>& workspace) : rollout_(workspace), riccati_(workspace) {}

  void start(const Start& start) override { rollout_.start(start); }
  void place(const Start& start) override {
    if constexpr (!kIsPack<T>) rollout_.place(start);
  }
  void trial(const T& length) override { rollout_.trial(length); }
  void expand() override { rollout_.expand(); }
  BackwardResult<T> backward() override { return riccati_.backward(); }
  T premium(const Trajectory<T>& path) override { return riccati_.premium(path); }

 private:
  Rollout<T, S> rollout_;
  Riccati<T, S> riccati_;
};

template <class T, class S, class... Others>
std::unique_ptr<Passes<T>> first_that_fits(Workspace<T>& workspace) {
  if constexpr (sizeof...(Others) > 0) {
    if (workspace.n != S::kN || workspace.m != S::kM)
      return first_that_fits<T, Others...>(workspace);
  }
  return std::make_unique<SizedPasses<T, S>>(workspace);
}

}  // namespace

template <class T>
std::unique_ptr<Passes<T>> make_passes(Workspace<T>& workspace) {
  // Unrolled kernels for the sizes of the car, the unicycle and the cart-pole.
  return first_that_fits<T, Sizes<4, 2>, Sizes<3, 2>, Sizes<4, 1>, AnySizes>(workspace);
}

template std::unique_ptr<Passes<double>> make_passes(Workspace<double>&);
template std::unique_ptr<Passes<Pack>> make_passes(Workspace<Pack>&);

}  // namespace d3roc::D3ROC_ISA
