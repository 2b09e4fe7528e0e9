// The quadratic costs of the state and the control, which take a stage's z in one sweep.
#pragma once

#include <vector>

#include "kernels/model/geometry.hpp"
#include "kernels/passes/taped_cost.hpp"
#include "kernels/simd/storage.hpp"
#include "kernels/simd/trigonometry.hpp"
#include "kernels/simd/vector_products.hpp"

namespace d3roc::D3ROC_ISA {

inline bool is_diagonal(const std::vector<double>& matrices, std::size_t size) {
  for (std::size_t i = 0; i < matrices.size(); ++i) {
    if (matrices[i] != 0 && i % size != i / size % size) return false;
  }
  return true;
}

template <class T>
class QuadraticTerm {
 public:
  QuadraticTerm(const QuadraticCost& term, const Problem& problem, const detail::Layout& layout)
      : term_(term),
        shape_(problem.model().shape()),
        layout_(layout),
        size_(layout.n + layout.m),
        last_stage_(problem.horizon() - 1),
        varies_(static_cast<int>(term.q.size() + term.r.size()) >
                layout.states * layout.states + layout.m * layout.m),
        is_diagonal_(is_diagonal(term.q, layout.states) && is_diagonal(term.qf, layout.states) &&
                     is_diagonal(term.r, layout.m)),
        targets_(2, size_),
        weights_(varies_ ? problem.horizon() + 1 : 2, is_diagonal_ ? size_ : size_ * size_),
        is_angle_(1, size_),
        scratch_(2, padded(size_)) {
    for (const int angle : shape_.angles) is_angle_[0][angle] = 1;
    write_target(nullptr, nullptr, targets_[0]);
    write_weights(weights_[0], term.qf, nullptr, 0);
    for (int t = 0; t <= (varies_ ? last_stage_ : 0); ++t)
      write_weights(weights_[t + 1], term.q, &term.r, t);
  }

  bool varies() const { return varies_; }

  /// Adds its gradient to `slope`, and returns twice its value.
  template <class Slope>
  D3ROC_INLINE T add_gradient(const CostPoint<T>& point, Slope& slope) {
    using Constants = View<const double, Slope::kRows>;
    const int size = slope.rows();
    const View<const T, Slope::kRows> z{point.z, size};
    const Constants target{aim(point), size};
    const Constants is_angle{is_angle_[0], size};
    const double* weights = weights_at(point);
    Arena<T> arena(scratch_[0]);
    auto error = arena.template take<Slope::kRows>(size);
    auto own = arena.template take<Slope::kRows>(size);
    const auto take = [&](auto at, auto value) D3ROC_INLINED {
      at.set(error, 0, value);
      at.set(own, 0, at(Constants{weights, size}) * value);
    };
    down(error, [&](auto at) D3ROC_INLINED {
      const auto gap = at(z) - at(target);
      take(at, gap - (2 * kPi) * round_to_whole(gap * (at(is_angle) * (0.5 / kPi))));
    });
    for (const Quaternion& quaternion : shape_.quaternions) {
      const T sign = hemisphere(quaternion, point.z, &target[0]);
      for (const int i : quaternion) take(AtEntry{i}, z[i] - sign * target[i]);
    }
    if (!is_diagonal_)
      set_vector_product(own, View<const double, Slope::kRows, kDynamic>{weights, size, size},
                         error);
    add_multiple(slope, own, 1.0);
    return dot(own, error);
  }

  void add_hessian(const CostPoint<T>& point, T* hessian) const {
    const double* weights = weights_at(point);
    const int step = is_diagonal_ ? size_ + 1 : 1;
    for (int i = 0; i < size_ * size_; i += step) hessian[i] += *weights++;
  }

 private:
  D3ROC_INLINE const double* weights_at(const CostPoint<T>& point) const {
    const int stage = point.stage < last_stage_ ? point.stage : last_stage_;
    return weights_[point.terminal ? 0 : varies_ ? stage + 1 : 1];
  }

  D3ROC_INLINE const double* aim(const CostPoint<T>& point) {
    if (!point.reference && !point.u_reference) return targets_[0];
    write_target(point.reference, point.u_reference, targets_[1]);
    return targets_[1];
  }

  void write_target(const double* goal, const double* u, double* target) const {
    for (int i = 0; i < layout_.states; ++i) target[i] = goal ? goal[i] : term_.goal[i];
    for (int j = 0; j < layout_.m; ++j) target[layout_.n + j] = u ? u[j] : term_.u_ref[j];
  }

  void write_weights(double* weights, const std::vector<double>& q, const std::vector<double>* r,
                     int t) const {
    const auto write = [&](const std::vector<double>& all, int first, int count) {
      const double* own =
          &all[static_cast<int>(all.size()) > count * count ? t * count * count : 0];
      for (int i = 0; i < count; ++i) {
        if (is_diagonal_) weights[first + i] = own[i * (count + 1)];
        for (int j = 0; j < count && !is_diagonal_; ++j)
          weights[(first + i) * size_ + first + j] = own[i * count + j];
      }
    };
    write(q, 0, layout_.states);
    if (r) write(*r, layout_.n, layout_.m);
  }

  const QuadraticCost& term_;
  const ModelShape& shape_;
  const detail::Layout& layout_;
  int size_;
  int last_stage_;
  bool varies_;  ///< with the stage
  bool is_diagonal_;
  Series<double> targets_;  ///< over z: the term's own, and a point's
  Series<double> weights_;  ///< over z: the end's, and then the stages'
  Series<double> is_angle_;
  Series<T> scratch_;
};

}  // namespace d3roc::D3ROC_ISA
