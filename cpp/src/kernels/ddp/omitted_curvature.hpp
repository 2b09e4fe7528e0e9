// The second derivatives that the backward pass leaves out: those of the dynamics, weighted by the
// costate, and those of the variances, weighted by their prices. Far from a goal, or near
// breakdown, they can be twenty times what it keeps, and its steps then overshoot as much. They are
// measured by finite differences.
#pragma once

#include "kernels/passes/passes.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
class OmittedCurvature {
 public:
  OmittedCurvature(Workspace<T>& w, Passes<T>& passes)
      : w_(w),
        passes_(passes),
        slots_(1, w.n + w.m),
        count_(list_slots()),
        noise_(w.noise.make_path()),
        blocks_(Series<T>::unset(w.horizon, count_ * count_)),
        measured_(Series<T>::unset(w.horizon, count_ * count_)),
        points_(w.horizon, w.n + w.m),
        a_(w.jacobians_are_constant ? 0 : w.horizon, w.n * w.n),
        b_(w.jacobians_are_constant ? 0 : w.horizon, w.n * w.m),
        map_slope_(Series<T>::shared(w.noise.map_slope_size())),
        of_dynamics_(w.horizon, count_),
        of_variances_(w.horizon, count_),
        slope_(1, padded(w.n + w.m) + kPiece),
        squares_(Series<Pack>::unset(3, count_ * count_)) {}

  bool is_empty() const { return count_ == 0; }

  /// Of a measurement, in iterations. Each slot takes an expansion, but the first few cost less
  /// than the second recursion that follows.
  double price() const {
    double sum = max(count_, 5) / 8;
    for (int j = 0; j < count_ && w_.noise.is_costly(); ++j)
      sum += w_.noise.channels_read(slots_[0][j].position) ? 0.5 : 0;
    return sum;
  }

  /// `costates` has the objective's gradient by each next state. Only the convex part is kept.
  __attribute__((noinline)) void measure(const Series<T>& costates, const Series<T>& prices,
                                         const MaskOf<T>& lanes) {
    const Iterate<T>& path = *w_.nominal;
    const auto keep = [&](Series<T>& base) {
      return [&](int t, int i, const T& slope) { base[t][i] = slope; };
    };
    weigh(path.model.a, path.model.b, costates, keep(of_dynamics_));
    if (w_.noise.has_gradient()) weigh_variances(path.noise, prices, keep(of_variances_));
    copy(points_.flat(w_.horizon), path.z.flat(w_.horizon));
    clear(measured_.flat(w_.horizon));
    for (int j = 0; j < count_; ++j) differentiate_by(j, costates, prices);
    for (int t = 0; t < w_.horizon; ++t) symmetrize(measured_[t], lanes);
    for (int first = 0; first < w_.horizon; first += kStages)
      keep_convex_parts(first, w_.horizon - first < kStages ? w_.horizon - first : kStages, lanes);
  }

  void add_to(int t, const MaskOf<T>& lanes, T* hessian) const {
    for (int j = 0; j < count_; ++j) {
      for (int i = 0; i < count_; ++i) {
        hessian[slots_[0][j].position * (w_.n + w_.m) + slots_[0][i].position] +=
            select(lanes, blocks_[t][j * count_ + i], T(0.0));
      }
    }
  }

 private:
  static constexpr double kRoughly = 0.02;
  /// That are made convex together, since a single theta's can fill the lanes.
  static constexpr int kStages = kIsPack<T> ? 1 : kLanes;

  /// A position in z on which the slopes depend.
  struct Slot {
    int position = 0;
    bool moves_jacobians = false;
    bool moves_variances = false;
    bool moves_bias = false;
  };

  // Writes column j of each stage's block.
  void differentiate_by(int j, const Series<T>& costates, const Series<T>& prices) {
    const Slot& slot = slots_[0][j];
    const Iterate<T>& path = *w_.nominal;
    const bool moves_variances = slot.moves_variances && w_.noise.has_gradient();
    for (int t = 0; t < w_.horizon; ++t) {
      T& coordinate = points_[t][slot.position];
      coordinate += 1e-4 * (1.0 + 1e-5 * abs(coordinate));
    }
    if (moves_variances || (slot.moves_bias && w_.noise.channels_read(slot.position))) {
      w_.noise.evaluate(points_[0], noise_, 0, w_.horizon);
    } else if (slot.moves_bias) {
      noise_.copy_lanes(!no_lanes<T>(), path.noise);
      w_.noise.evaluate_maps(points_[0], noise_, 0, w_.horizon);
    }
    const auto add_change = [&](const Series<T>& base) {
      return
          [&](int t, int i, const T& slope) { measured_[t][j * count_ + i] += slope - base[t][i]; };
    };
    if (moves_variances) weigh_variances(noise_, prices, add_change(of_variances_));
    if (slot.moves_jacobians) {
      passes_.linearize(points_, slot.moves_bias ? noise_ : path.noise, map_slope_, a_, b_);
      weigh(a_, b_, costates, add_change(of_dynamics_));
    }
    for (int t = 0; t < w_.horizon; ++t) {
      T& coordinate = points_[t][slot.position];
      const T rate = 1.0 / (coordinate - path.z[t][slot.position]);
      for (int i = 0; i < count_; ++i) measured_[t][j * count_ + i] *= rate;
      coordinate = path.z[t][slot.position];
    }
  }

  // One that is not finite becomes zero.
  void symmetrize(T* block, const MaskOf<T>& lanes) const {
    const MaskOf<T> is_usable = lanes && is_finite(row_times(block, block, count_ * count_));
    for (int j = 0; j < count_; ++j) {
      for (int i = 0; i <= j; ++i) {
        block[j * count_ + i] = block[i * count_ + j] =
            select(is_usable, 0.5 * (block[j * count_ + i] + block[i * count_ + j]), T(0.0));
      }
    }
  }

  void keep_convex_parts(int first, int stages, const MaskOf<T>& lanes) {
    const int area = count_ * count_;
    for (int i = 0; i < area; ++i) {
      squares_[0][i] = measured_[first][i];
      for (int s = 1; s < stages; ++s)
        set_lane(squares_[0][i], s, lane(measured_[first + s][i], 0));
    }
    convexify(squares_[0], count_, squares_[1], kRoughly);
    if constexpr (kIsPack<T>) {
      store_lanes(lanes, squares_[0], area, blocks_[first]);
    } else {
      for (int s = 0; s < stages; ++s) {
        for (int i = 0; i < area; ++i) blocks_[first + s][i] = lane(squares_[0][i], s);
      }
    }
  }

  int list_slots() {
    int count = 0;
    for (int input = 0; input < w_.layout.states + w_.m; ++input) {
      const int position = w_.layout.acting_slot(input);
      const bool moves_bias = w_.noise.bias_reads(position);
      const Slot slot{position, w_.dynamics.jacobians_read(input) || moves_bias,
                      w_.noise.wants_gradient() && w_.noise.channels_read(position), moves_bias};
      if (slot.moves_jacobians || slot.moves_variances) slots_[0][count++] = slot;
      if (input < w_.layout.states || w_.layout.drives.empty()) continue;
      const int lag_slot = w_.layout.drives[input - w_.layout.states].lag_slot;
      if (lag_slot >= 0 && w_.dynamics.jacobians_read(input)) slots_[0][count++] = {lag_slot, true};
    }
    return count;
  }

  // These two call take(stage, slot, slope) for a gradient by the slots: (A B)' costate, and that
  // of the priced variances.
  template <class Take>
  D3ROC_INLINE void weigh(const Series<T>& a, const Series<T>& b, const Series<T>& costates,
                          Take take) {
    using Matrix = View<const T, kDynamic, kDynamic>;
    Arena<T> arena(slope_[0]);
    auto by_state = arena.template take<kDynamic>(w_.n);
    auto by_control = arena.template take<kDynamic>(w_.m);
    for (int t = 0; t < w_.horizon; ++t) {
      set_vector_product(by_state, Matrix{a[t], w_.n, w_.layout.states}, costates[t]);
      set_vector_product(by_control, Matrix{b[t], w_.m, w_.layout.states}, costates[t]);
      for (int i = 0; i < count_; ++i) {
        const int position = slots_[0][i].position;
        take(t, i, position < w_.n ? by_state[position] : by_control[position - w_.n]);
      }
    }
  }

  template <class Take>
  D3ROC_INLINE void weigh_variances(const NoisePath<T>& noise, const Series<T>& prices, Take take) {
    T* const slope = slope_[0];
    for (int t = 0; t < w_.horizon; ++t) {
      for (int i = 0; i < count_; ++i) slope[slots_[0][i].position] = 0.0;
      w_.noise.add_variance_slopes(noise, t, prices[t], slope);
      for (int i = 0; i < count_; ++i) take(t, i, slope[slots_[0][i].position]);
    }
  }

  Workspace<T>& w_;
  Passes<T>& passes_;
  Series<Slot> slots_;
  int count_;
  NoisePath<T> noise_;
  Series<T> blocks_;
  Series<T> measured_;
  Series<T> points_;  ///< each stage's z, moved along one slot
  Series<T> a_;       ///< the Jacobians there
  Series<T> b_;
  Series<T> map_slope_;
  Series<T> of_dynamics_;  ///< the two gradients before the move
  Series<T> of_variances_;
  Series<T> slope_;
  Series<Pack> squares_;
};

}  // namespace d3roc::D3ROC_ISA
