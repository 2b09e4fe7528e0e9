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
        points_(kStages, w.n + w.m),
        bases_(kStages, 2 * count_),
        vectors_(2, w.n + w.m),
        jacobians_(1, w.n * (w.n + w.m)),
        map_slope_(1, w.noise.map_slope_size()),
        measured_(Series<T>::unset(kStages, count_ * count_)),
        squares_(Series<Pack>::unset(3, count_ * count_)) {}

  /// How many coordinates it differentiates by, each at about the cost of an expansion.
  int size() const { return count_; }

  /// `costates` has the objective's gradient by each next state. Only the convex part is kept.
  __attribute__((noinline)) void measure(const Series<T>& costates, const Series<T>& prices,
                                         const MaskOf<T>& lanes) {
    const Iterate<T>& path = *w_.nominal;
    for (int first = 0; first < w_.horizon; first += kStages) {
      const int stages = w_.horizon - first < kStages ? w_.horizon - first : kStages;
      for (int s = 0, t = first; s < stages; ++s, ++t) {
        weigh(path.model.a[t], path.model.b[t], costates[t], bases_[s]);
        weigh_variances(t, path.noise, prices[t], bases_[s] + count_);
        for (int i = 0; i < w_.n + w_.m; ++i) points_[s][i] = path.z[t][i];
      }
      for (int j = 0; j < count_; ++j) differentiate_by(j, first, stages, costates, prices);
      for (int s = 0; s < stages; ++s) symmetrize(measured_[s], lanes);
      keep_convex_parts(first, stages, lanes);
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
  /// That are measured together. A single theta's fill the lanes, and share the noise's look-ups.
  static constexpr int kStages = kIsPack<T> ? 1 : kLanes;

  /// A position in z on which the slopes depend.
  struct Slot {
    int position = 0;
    bool moves_jacobians = false;
    bool moves_variances = false;
  };

  // Writes column j of each stage's block.
  void differentiate_by(int j, int first, int stages, const Series<T>& costates,
                        const Series<T>& prices) {
    const Slot& slot = slots_[0][j];
    T* const slope = vectors_[0];
    T* const a = jacobians_[0];
    T* const b = a + w_.n * w_.n;
    T steps[kStages];
    for (int s = 0; s < stages; ++s) {
      steps[s] = 1e-4 * (1.0 + 1e-5 * abs(points_[s][slot.position]));
      points_[s][slot.position] += steps[s];
    }
    if (slot.moves_variances || w_.noise.bias_varies())
      w_.noise.evaluate(points_[0], noise_, first, stages);
    for (int s = 0, t = first; s < stages; ++s, ++t) {
      T* const column = measured_[s] + j * count_;
      const auto add_change = [&, rate = 1.0 / steps[s]](const T* from) {
        for (int i = 0; i < count_; ++i) column[i] += rate * (slope[i] - from[i]);
      };
      for (int i = 0; i < count_; ++i) column[i] = 0.0;
      if (slot.moves_variances) {
        weigh_variances(t, noise_, prices[t], slope);
        add_change(bases_[s] + count_);
      }
      if (slot.moves_jacobians) {
        expand(t, points_[s], a, b);
        weigh(a, b, costates[t], slope);
        add_change(bases_[s]);
      }
      points_[s][slot.position] = w_.nominal->z[t][slot.position];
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
      squares_[0][i] = measured_[0][i];
      for (int s = 1; s < stages; ++s) set_lane(squares_[0][i], s, lane(measured_[s][i], 0));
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
    T* const by_point = vectors_[1];
    for (int i = 0; i < count_; ++i) by_point[slots_[0][i].position] = 0.0;
    if (w_.noise.has_gradient()) w_.noise.add_variance_slopes(noise, t, prices, by_point);
    for (int i = 0; i < count_; ++i) slope[i] = by_point[slots_[0][i].position];
  }

  Workspace<T>& w_;
  Series<Slot> slots_;
  int count_;
  NoisePath<T> noise_;
  Series<T> blocks_;
  Series<T> points_;  ///< each stage's z, moved along one slot
  Series<T> bases_;   ///< its two gradients before that
  Series<T> vectors_;
  Series<T> jacobians_;
  Series<T> map_slope_;
  Series<T> measured_;
  Series<Pack> squares_;
};

}  // namespace d3roc::D3ROC_ISA
