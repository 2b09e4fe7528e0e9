// The second derivatives that the backward pass leaves out: those of the dynamics, weighted by the
// costate, and those of the variances, weighted by their prices. Far from a goal, or near
// breakdown, they can be twenty times what it keeps, and its steps then overshoot as much. They are
// measured by finite differences.
#pragma once

#include "kernels/passes/workspace.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
class OmittedCurvature {
 public:
  explicit OmittedCurvature(Workspace<T>& w)
      : w_(w),
        slots_(1, w.n + w.m),
        count_(list_slots()),
        noise_(w.noise.make_path()),
        blocks_(Series<T>::unset(w.horizon, count_ * count_)),
        vectors_(5, w.n + w.m),
        jacobians_(1, w.n * (w.n + w.m)),
        map_slope_(1, w.noise.map_slope_size()),
        block_(Series<T>::unset(1, count_ * count_)),
        squares_(Series<Pack>::unset(3, count_ * count_)) {}

  /// How many coordinates it differentiates by, each at about the cost of an expansion.
  int size() const { return count_; }

  /// `costates` has the objective's gradient by each next state. Only the convex part is kept.
  __attribute__((noinline)) void measure(const Series<T>& costates, const Series<T>& prices,
                                         const MaskOf<T>& lanes) {
    const Iterate<T>& path = *w_.nominal;
    T* const z = vectors_[0];
    T* const base = vectors_[1];
    T* const base_of_noise = vectors_[2];
    T* const slope = vectors_[3];
    T* const block = block_[0];
    T* const a = jacobians_[0];
    T* const b = a + w_.n * w_.n;
    for (int t = 0; t < w_.horizon; ++t) {
      weigh(path.model.a[t], path.model.b[t], costates[t], base);
      weigh_variances(t, path.noise, prices[t], base_of_noise);
      for (int i = 0; i < w_.n + w_.m; ++i) z[i] = path.z[t][i];
      for (int j = 0; j < count_; ++j) {
        const Slot& slot = slots_[0][j];
        T* const column = block + j * count_;
        const T center = z[slot.position];
        const T step = 1e-4 * (1.0 + 1e-5 * abs(center));
        const auto add_change = [&, rate = 1.0 / step](const T* from) {
          for (int i = 0; i < count_; ++i) column[i] += rate * (slope[i] - from[i]);
        };
        for (int i = 0; i < count_; ++i) column[i] = 0.0;
        z[slot.position] += step;
        if (slot.moves_variances || w_.noise.bias_varies()) w_.noise.evaluate(z, noise_, t, 1);
        if (slot.moves_variances) {
          weigh_variances(t, noise_, prices[t], slope);
          add_change(base_of_noise);
        }
        if (slot.moves_jacobians) {
          expand(t, z, a, b);
          weigh(a, b, costates[t], slope);
          add_change(base);
        }
        z[slot.position] = center;
      }
      const MaskOf<T> is_usable = lanes && is_finite(row_times(block, block, count_ * count_));
      for (int j = 0; j < count_; ++j) {
        for (int i = 0; i <= j; ++i) {
          block[j * count_ + i] = block[i * count_ + j] =
              select(is_usable, 0.5 * (block[j * count_ + i] + block[i * count_ + j]), T(0.0));
        }
      }
      keep_convex_part(t, lanes);
    }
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

  /// A position in z on which the slopes depend.
  struct Slot {
    int position = 0;
    bool moves_jacobians = false;
    bool moves_variances = false;
  };

  // Of the block. A single theta's wait until they fill the lanes, a stage in each.
  void keep_convex_part(int t, const MaskOf<T>& lanes) {
    const int area = count_ * count_;
    const int index = kIsPack<T> ? 0 : t % kLanes;
    for (int i = 0; i < area; ++i) {
      if (index == 0) squares_[0][i] = block_[0][i];
      if (index > 0) set_lane(squares_[0][i], index, lane(block_[0][i], 0));
    }
    if (!kIsPack<T> && index + 1 < kLanes && t + 1 < w_.horizon) return;
    convexify(squares_[0], count_, squares_[1], kRoughly);
    if constexpr (kIsPack<T>) {
      store_lanes(lanes, squares_[0], area, blocks_[t]);
    } else {
      for (int own = 0; own <= index; ++own) {
        for (int i = 0; i < area; ++i) blocks_[t - index + own][i] = lane(squares_[0][i], own);
      }
    }
  }

  int list_slots() {
    int count = 0;
    for (int input = 0; input < w_.layout.states + w_.m; ++input) {
      const int position = w_.layout.acting_slot(input);
      const bool is_read = w_.noise.reads(position);
      const Slot slot{position,
                      w_.dynamics.jacobians_read(input) || (is_read && w_.noise.bias_varies()),
                      is_read};
      if (slot.moves_jacobians || slot.moves_variances) slots_[0][count++] = slot;
      if (input < w_.layout.states || w_.layout.drives.empty()) continue;
      const int lag_slot = w_.layout.drives[input - w_.layout.states].lag_slot;
      if (lag_slot >= 0 && w_.dynamics.jacobians_read(input)) slots_[0][count++] = {lag_slot, true};
    }
    return count;
  }

  void expand(int t, const T* z, T* a, T* b) {
    // The bias is added to entries that a built-in model takes to be zero already.
    for (int i = 0; i < w_.n * (w_.n + w_.m) && w_.noise.bias_varies(); ++i) a[i] = 0.0;
    w_.dynamics.template jacobians<kDynamic>(z, t, a, b);
    if (w_.noise.bias_varies()) w_.noise.expand(z, noise_, t, map_slope_[0], a, b);
  }

  // These two write a gradient by the slots: (A B)' costate, and that of the priced variances.
  void weigh(const T* a, const T* b, const T* costate, T* slope) const {
    for (int i = 0; i < count_; ++i) {
      const int position = slots_[0][i].position;
      const T* column = position < w_.n ? a + position : b + position - w_.n;
      const int stride = position < w_.n ? w_.n : w_.m;
      T sum = 0.0;
      for (int row = 0; row < w_.layout.states; ++row) sum += column[row * stride] * costate[row];
      slope[i] = sum;
    }
  }

  void weigh_variances(int t, const NoisePath<T>& noise, const T* prices, T* slope) {
    T* const by_point = vectors_[4];
    for (int i = 0; i < count_; ++i) by_point[slots_[0][i].position] = 0.0;
    if (w_.noise.has_gradient()) w_.noise.add_variance_slopes(noise, t, prices, by_point);
    for (int i = 0; i < count_; ++i) slope[i] = by_point[slots_[0][i].position];
  }

  Workspace<T>& w_;
  Series<Slot> slots_;
  int count_;
  NoisePath<T> noise_;
  Series<T> blocks_;
  Series<T> vectors_;
  Series<T> jacobians_;
  Series<T> map_slope_;
  Series<T> block_;
  Series<Pack> squares_;
};

}  // namespace d3roc::D3ROC_ISA
