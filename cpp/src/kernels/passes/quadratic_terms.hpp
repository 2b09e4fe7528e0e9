// The quadratic costs of the state and the control, which take a whole path in one sweep.
#pragma once

#include <utility>
#include <vector>

#include "d3roc/problem.hpp"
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
  /// For paths of up to `horizon` steps. Past the problem's own, its last weights hold.
  QuadraticTerm(const QuadraticCost& term, const Problem& problem, const detail::Layout& layout,
                int horizon)
      : term_(term),
        shape_(problem.model().shape()),
        layout_(layout),
        size_(layout.n + layout.m),
        horizon_(horizon),
        last_stage_(problem.horizon() - 1),
        varies_(static_cast<int>(term.q.size() + term.r.size()) >
                layout.states * layout.states + layout.m * layout.m),
        is_diagonal_(is_diagonal(term.q, layout.states) && is_diagonal(term.qf, layout.states) &&
                     is_diagonal(term.r, layout.m)),
        targets_(horizon + 1, size_),
        weights_(varies_ ? problem.horizon() + 1 : 2, is_diagonal_ ? size_ : size_ * size_),
        diagonals_(is_diagonal_ ? horizon : 0, size_),
        is_angle_(horizon + 1, size_),
        errors_(horizon + 1, size_),
        slopes_(horizon + 1, size_) {
    write_targets(nullptr, nullptr);
    write_weights(weights_[0], term.qf, nullptr, 0);
    for (int t = 0; t <= (varies_ ? last_stage_ : 0); ++t)
      write_weights(weights_[t + 1], term.q, &term.r, t);
    for (int t = 0; t <= horizon; ++t) {
      for (const int angle : shape_.angles) is_angle_[t][angle] = 1;
      for (int i = 0; i < size_ && is_diagonal_ && t < horizon; ++i)
        diagonals_[t][i] = weights_at(t, false)[i];
    }
  }

  bool varies() const { return varies_; }

  /// Each has a row for every stage, or is null for the term's own target.
  void aim(const double* reference, const double* u_reference) {
    const bool follows = reference || u_reference;
    if (std::exchange(follows_, follows) || follows) write_targets(reference, u_reference);
  }

  /// Adds its gradient at each stage, and twice its value.
  void add_along(const Series<T>& z, int horizon, Series<T>& gradient, T* twice) {
    const int stages = horizon + 1;
    const auto points = z.flat(stages);
    const auto targets = targets_.flat(stages);
    const auto is_angle = is_angle_.flat(stages);
    assign(errors_.flat(stages), [&](auto at, int) D3ROC_INLINED {
      const auto gap = at(points) - at(targets);
      return gap - (2 * kPi) * round_to_whole(gap * (at(is_angle) * (0.5 / kPi)));
    });
    for (const Quaternion& quaternion : shape_.quaternions) {
      for (int t = 0; t < stages; ++t) {
        const T sign = hemisphere(quaternion, z[t], targets_[t]);
        for (const int i : quaternion) errors_[t][i] = z[t][i] - sign * targets_[t][i];
      }
    }
    weigh(horizon);
    add_multiple(gradient.flat(stages), slopes_.flat(stages), 1.0);
    using Vector = View<const T, kDynamic>;
    for (int t = 0; t < stages; ++t)
      twice[t] += dot(Vector{slopes_[t], size_}, Vector{errors_[t], size_});
  }

  void add_hessian(const CostPoint<T>& point, T* hessian) const {
    const double* weights = weights_at(point.stage, point.terminal);
    const int step = is_diagonal_ ? size_ + 1 : 1;
    for (int i = 0; i < size_ * size_; i += step) hessian[i] += *weights++;
  }

 private:
  D3ROC_INLINE const double* weights_at(int stage, bool is_terminal) const {
    return weights_[is_terminal ? 0
                    : varies_   ? (stage < last_stage_ ? stage : last_stage_) + 1
                                : 1];
  }

  // From the errors to the slopes.
  D3ROC_INLINE void weigh(int horizon) {
    const auto scale = [&](int first, int stages, const double* diagonals) D3ROC_INLINED {
      const View<const double, kDynamic> factors{diagonals, stages * size_};
      const View<const T, kDynamic> errors{errors_[first], stages * size_};
      assign(View<T, kDynamic>{slopes_[first], stages * size_},
             [&](auto at, int) D3ROC_INLINED { return at(factors) * at(errors); });
    };
    if (is_diagonal_) {
      if (horizon > 0) scale(0, horizon, diagonals_[0]);
      return scale(horizon, 1, weights_[0]);
    }
    for (int t = 0; t <= horizon; ++t) {
      const View<const double, kDynamic, kDynamic> weights{weights_at(t, t == horizon), size_,
                                                           size_};
      set_vector_product(View<T, kDynamic>{slopes_[t], size_}, weights, errors_[t]);
    }
  }

  void write_targets(const double* goals, const double* controls) {
    for (int t = 0; t <= horizon_; ++t) {
      const double* goal = goals ? goals + t * layout_.states : term_.goal.data();
      const double* u = controls && t < horizon_ ? controls + t * layout_.m : term_.u_ref.data();
      for (int i = 0; i < layout_.states; ++i) targets_[t][i] = goal[i];
      for (int j = 0; j < layout_.m; ++j) targets_[t][layout_.n + j] = u[j];
    }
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
  int horizon_;
  int last_stage_;
  bool varies_;  ///< with the stage
  bool is_diagonal_;
  bool follows_ = false;      ///< a reference
  Series<double> targets_;    ///< over z
  Series<double> weights_;    ///< over z: the end's, and then the stages'
  Series<double> diagonals_;  ///< the stages' again, in one row
  Series<double> is_angle_;
  Series<T> errors_;
  Series<T> slopes_;
};

}  // namespace d3roc::D3ROC_ISA
