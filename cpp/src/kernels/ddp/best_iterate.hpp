// Remembers the trajectory of least risk. A step ignores how A and B move with it, so the risk may
// rise a little on the way to convergence; near breakdown it can run away.
#pragma once

#include "kernels/ddp/workspace.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
class BestIterate {
 public:
  explicit BestIterate(Workspace<T>& workspace)
      : w_(workspace), kept_(workspace.make_trajectory()) {}

  void reset() {
    risk_ = kInfinity;
    is_kept_ = no_lanes<T>();
  }

  /// After each backward pass. In the lanes that `moved`, the trial buffer has the last iterate,
  /// so nothing needs copying until the risk rises.
  void observe(const MaskOf<T>& moved, const T& risk, const T& scale) {
    const MaskOf<T> is_best = risk <= risk_;
    const MaskOf<T> leaves = moved && !is_best && !is_kept_;
    if (any(leaves)) kept_.copy_lanes(leaves, *w_.trial);
    is_kept_ = (is_kept_ || leaves) && !is_best;
    scale_ = select(is_best, scale, scale_);
    theta_ = select(is_best, w_.theta, theta_);
    risk_ = select(is_best, risk, risk_);
  }

  /// Where `risk` is above the best by more than this share of the best's scale.
  MaskOf<T> beats(const T& risk, double share) const {
    return is_kept_ && risk > risk_ + share * scale_;
  }

  void restore(const MaskOf<T>& lanes) {
    w_.nominal->copy_lanes(lanes, kept_);
    w_.theta = select(lanes, theta_, w_.theta);
  }

 private:
  Workspace<T>& w_;
  Trajectory<T> kept_;
  MaskOf<T> is_kept_ = no_lanes<T>();
  T risk_ = kInfinity;
  T theta_ = 0.0;
  T scale_ = 0.0;
};

}  // namespace d3roc::D3ROC_ISA
