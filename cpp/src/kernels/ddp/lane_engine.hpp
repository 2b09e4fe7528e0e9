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
    finish(!is_finite(w_.nominal->cost), Status::kNumericalError);
    iterate(request);
    const bool is_concave = w_.cost.take_concavity();
    for (int i = 0; i < count; ++i) results[i] = {outcome(i), is_concave};
  }

 private:
  // In a search over theta, a lane need not converge once it is clear that another will win.
  void drop_out(const Request& request, const Assessment<Pack>& now) {
    if (request.kl_bound == 0) return;
    const Pack objective = risk_ + request.kl_bound / w_.theta;
    const Pack uncertainty = 2.0 * now.promised;
    const Pack at_worst = select(active_, objective + uncertainty, objective);
    double best = request.objective_to_beat;
    for (int i = 0; i < kLanes; ++i) {
      if (lane(active_, i) || statuses_[i] == Status::kConverged)
        best = min(lane(at_worst, i), best);
    }
    finish(objective - uncertainty > Pack(best), Status::kMaxIterations);
  }
};

}  // namespace d3roc::D3ROC_ISA
