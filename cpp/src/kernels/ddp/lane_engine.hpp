// Solves for a value of theta in each SIMD lane. It knows nothing of constraints.
#pragma once

#include "kernels/ddp/ddp.hpp"

namespace d3roc::D3ROC_ISA {

class LaneEngine final : public Ddp<Pack, LaneEngine, detail::Engine> {
  friend Ddp;

 public:
  explicit LaneEngine(const detail::Setup& setup) : Ddp(setup) {}

  void solve(const Request& request, const double* thetas, int count, Result* results) override {
    begin(request, thetas, count);
    passes_->start(request);
    evaluate_start();
    iterate(request);
    report(results, count);
  }

 private:
  // In a search over theta, a lane need not converge once it is clear that another will win.
  void drop_out(const Request& request, const Proposal<Pack>& step) {
    if (request.search.kl_bound == 0) return;
    const Pack objective = objective_now_ + request.search.kl_bound / own_.theta;
    double best = request.search.objective_to_beat;
    for (int i = 0; i < kLanes; ++i) {
      if (lane(active_, i) || statuses_[i] == Status::kConverged)
        best = min(lane(objective, i), best);
    }
    finish(objective - 2.0 * step.promised > Pack(best), Status::kMaxIterations);
  }
};

}  // namespace d3roc::D3ROC_ISA
