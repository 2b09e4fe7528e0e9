// The passes for each size. This is most of the time to compile, so doubles and packs each have a
// translation unit of their own.
#pragma once

#include "kernels/ddp/premium.hpp"
#include "kernels/ddp/riccati.hpp"
#include "kernels/ddp/rollout.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct PassesOn {
  template <class S>
  class Sized final : public Passes<T> {
   public:
    explicit Sized(Workspace<T>& w) : rollout_(w), riccati_(w), premium_(w) {}

    void start(const detail::Request& request) override { rollout_.start(request); }
    void place(const detail::Request& request) override {
      if constexpr (!kIsPack<T>) rollout_.place(request);
    }
    void trial(const T& length) override { rollout_.trial(length); }
    void expand() override { rollout_.expand(); }
    BackwardResult<T> backward() override { return riccati_.backward(); }
    T premium(const Trajectory<T>& path) override { return premium_.of(path); }

   private:
    Rollout<T, S> rollout_;
    Riccati<T, S> riccati_;
    Premium<T, S> premium_;
  };
};

template <class T>
std::unique_ptr<Passes<T>> make_passes(Workspace<T>& workspace) {
  return make_sized<Passes<T>, PassesOn<T>::template Sized>(workspace);
}

}  // namespace d3roc::D3ROC_ISA
