// The passes for each size. This is most of the time to compile, so doubles and packs each have a
// translation unit of their own.
#pragma once

#include "kernels/passes/adjoint.hpp"
#include "kernels/passes/riccati.hpp"
#include "kernels/passes/rollout.hpp"
#include "kernels/passes/substitution.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct PassesOn {
  template <class S>
  class Sized final : public Passes<T> {
   public:
    explicit Sized(Workspace<T>& w) : w_(w), rollout_(w) {}

    void start(const detail::Request& request) override { rollout_.start(request); }
    void place(const detail::Request& request) override {
      if constexpr (!kIsPack<T>) rollout_.place(request);
    }
    void trial(const T& length) override { rollout_.trial(length); }
    void linearize(const Series<T>& points, const NoisePath<T>& noise, Series<T>& map_slope,
                   Series<T>& a, Series<T>& b) override {
      rollout_.linearize(points, noise, map_slope, a, b);
    }
    void expand(Iterate<T>& path) override { rollout_.expand(path); }
    BackwardResult<T> backward(const LocalProblem<T>& local, const Series<T>* tilts) override {
      return with_sizes(
          [&](auto sizes) { return Riccati<T, decltype(sizes)>(w_, local).backward(tilts); });
    }
    Moments<T> adjoint(const LocalProblem<T>& local, const AdjointRequest<T>& wanted) override {
      return with_sizes(
          [&](auto sizes) { return Adjoint<T, decltype(sizes)>(w_, local).forward(wanted); });
    }
    Substituted<T> substitute(const LocalProblem<T>& local, bool writes_step,
                              Series<T>* costates) override {
      return Substitution<T, S>(w_, local).backward(writes_step, costates);
    }

   private:
    // The passes that are all matrix algebra are also compiled for each height of a few registers.
    template <class Pass>
    auto with_sizes(Pass pass) const {
      if constexpr (kHasMoreSizes && !S::kIsFixed && !kIsPack<T>) {
        switch (w_.k > 0 ? 0 : padded(w_.n) / kPiece) {
          case 1: return pass(SizesInPieces<1>{});
          case 2: return pass(SizesInPieces<2>{});
          case 3: return pass(SizesInPieces<3>{});
          case 4: return pass(SizesInPieces<4>{});
          case kMostPieces: return pass(SizesInPieces<kMostPieces>{});
          default: break;
        }
      }
      return pass(S{});
    }

    Workspace<T>& w_;
    Rollout<T, S> rollout_;
  };
};

template <class T>
std::unique_ptr<Passes<T>> make_passes(Workspace<T>& workspace) {
  if constexpr (kHasMoreSizes && !kIsPack<T>) {
    // Padded, the smallest would take longer than those, and five states twice as long as four.
    using On = PassesOn<T>;
    if (has_fixed_sizes(workspace, 2, 1))
      return std::make_unique<typename On::template Sized<Sizes<2, 1>>>(workspace);
    if (has_fixed_sizes(workspace, 2, 2))
      return std::make_unique<typename On::template Sized<Sizes<2, 2>>>(workspace);
    if (has_fixed_sizes(workspace, 3, 1))
      return std::make_unique<typename On::template Sized<Sizes<3, 1>>>(workspace);
    if (has_fixed_sizes(workspace, 5, 2))
      return std::make_unique<typename On::template Sized<Sizes<5, 2>>>(workspace);
  }
  return make_sized<Passes<T>, PassesOn<T>::template Sized>(workspace);
}

}  // namespace d3roc::D3ROC_ISA
