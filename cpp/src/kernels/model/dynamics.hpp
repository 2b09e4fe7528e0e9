// Evaluates any model on doubles or packs. Every function takes z = (x, u).
#pragma once

#include "kernels/model/builtin_models.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// Calls a user's model one lane at a time, and differentiates it if it cannot.
template <class T>
class LaneByLane {
 public:
  explicit LaneByLane(const Model& model)
      : model_(model),
        n_(model.shape().states),
        m_(model.shape().controls),
        map_size_(n_ * model.shape().noise_map_columns),
        point_(1, n_ + m_),
        result_(1, (n_ + map_size_) * (n_ + m_)),
        probes_(2, n_ + map_size_) {}

  void step(const T* z, T* next) {
    each_lane(z, [&](int index) {
      model_.step(x(), u(), result_[0]);
      scatter(result_[0], n_, index, next);
    });
  }

  void jacobians(const T* z, T* a, T* b) {
    double* by_state = result_[0];
    double* by_control = by_state + n_ * n_;
    each_lane(z, [&](int index) {
      if (!model_.jacobians(x(), u(), by_state, by_control)) {
        differentiate(&Model::step, n_, [&](int row, int column, double slope) {
          (column < n_ ? by_state[row * n_ + column] : by_control[row * m_ + column - n_]) = slope;
        });
      }
      scatter(by_state, n_ * n_, index, a);
      scatter(by_control, n_ * m_, index, b);
    });
  }

  void noise_map(const T* z, T* g) {
    each_lane(z, [&](int index) {
      model_.noise_map(x(), u(), result_[0]);
      scatter(result_[0], map_size_, index, g);
    });
  }

  void noise_map_jacobian(const T* z, T* dg) {
    each_lane(z, [&](int index) {
      if (!model_.noise_map_jacobian(x(), u(), result_[0])) {
        differentiate(&Model::noise_map, map_size_, [&](int row, int column, double slope) {
          result_[0][column * map_size_ + row] = slope;
        });
      }
      scatter(result_[0], map_size_ * (n_ + m_), index, dg);
    });
  }

 private:
  using Function = void (Model::*)(const double*, const double*, double*) const;

  const double* x() const { return point_[0]; }
  const double* u() const { return point_[0] + n_; }

  // A lane that is no longer finite is skipped: its cost is not finite either, and the user's
  // code should not have to expect NaN.
  template <class Body>
  void each_lane(const T* z, Body body) {
    for (int index = 0; index < kWidth<T>; ++index) {
      bool finite = true;
      for (int i = 0; i < n_ + m_; ++i) {
        point_[0][i] = lane(z[i], index);
        finite = finite && is_finite(point_[0][i]);
      }
      if (finite) body(index);
    }
  }

  static void scatter(const double* source, int size, int index, T* target) {
    for (int i = 0; i < size; ++i) set_lane(target[i], index, source[i]);
  }

  template <class Store>
  void differentiate(Function function, int size, Store store) {
    // The cube root of the rounding unit balances truncation against rounding. The step grows
    // only slowly with the coordinate, which may be a position far from the origin.
    constexpr double kStep = 6e-6;
    for (int column = 0; column < n_ + m_; ++column) {
      double& coordinate = point_[0][column];
      const double center = coordinate;
      const double step = kStep * max(max(1.0, std::cbrt(abs(center))), 1e-4 * abs(center));
      const double above = coordinate = center + step;
      (model_.*function)(x(), u(), probes_[0]);
      const double below = coordinate = center - step;
      (model_.*function)(x(), u(), probes_[1]);
      coordinate = center;
      for (int row = 0; row < size; ++row) {
        store(row, column, (probes_[0][row] - probes_[1][row]) / (above - below));
      }
    }
  }

  const Model& model_;
  int n_;
  int m_;
  int map_size_;
  Series<double> point_;
  Series<double> result_;
  Series<double> probes_;
};

template <class T>
class Dynamics {
 public:
  explicit Dynamics(const Model& model)
      : n_(model.shape().states),
        m_(model.shape().controls),
        car_(dynamic_cast<const Car*>(&model)),
        unicycle_(dynamic_cast<const Unicycle*>(&model)),
        linear_(dynamic_cast<const Linear*>(&model)),
        lane_by_lane_(model) {
    if (const auto* taped = dynamic_cast<const TapeModel*>(&model)) {
      tapes_ = &taped->tapes();
      registers_ =
          Series<T>(1, tapes_->step.registers() + tapes_->jacobians.registers() +
                           tapes_->noise_map.registers() + tapes_->noise_map_jacobian.registers());
      stages_ = Series<Pack>(1, (n_ + 1) * (n_ + m_) + tapes_->jacobians.registers());
    }
  }

  bool is_linear() const { return linear_ != nullptr; }
  bool is_taped() const { return tapes_ != nullptr; }
  bool noise_map_is_constant() const { return tapes_ && tapes_->noise_map.is_constant(); }

  /// N is the state size if that is known, so that a fixed-size kernel inlines only its own model.
  template <int N>
  D3ROC_INLINE void step(const T* z, T* next) {
    if (can_be<N>(4) && car_) return car_step(*car_, z, z + 4, next);
    if (can_be<N>(3) && unicycle_) return unicycle_step(*unicycle_, z, z + 3, next);
    general_step(z, next);
  }

  template <int N>
  D3ROC_INLINE void jacobians(const T* z, T* a, T* b) {
    if (can_be<N>(4) && car_) return car_jacobians(*car_, z, z + 4, a, b);
    if (can_be<N>(3) && unicycle_) return unicycle_jacobians(*unicycle_, z, z + 3, a, b);
    general_jacobians(z, a, b);
  }

  /// For a tape, along a path that all lanes share: the lanes then hold a stage each.
  __attribute__((noinline)) void jacobians_along(const Series<T>& z, int horizon, Series<T>& a,
                                                 Series<T>& b) {
    Pack* const point = stages_[0];
    const Pack* inputs[] = {point, point + n_};
    Pack* outputs[] = {point + n_ + m_, point + n_ + m_ + n_ * n_};
    for (int first = 0; first < horizon; first += kLanes) {
      const int count = horizon - first < kLanes ? horizon - first : kLanes;
      for (int t = 0; t < count; ++t) {
        for (int i = 0; i < n_ + m_; ++i) set_lane(point[i], t, lane(z[first + t][i], 0));
      }
      run_tape(tapes_->jacobians, inputs, outputs, outputs[1] + n_ * m_);
      for (int t = 0; t < count; ++t) {
        for (int i = 0; i < n_ * n_; ++i) a[first + t][i] = lane(outputs[0][i], t);
        for (int i = 0; i < n_ * m_; ++i) b[first + t][i] = lane(outputs[1][i], t);
      }
    }
  }

  __attribute__((noinline)) void noise_map(const T* z, T* g) {
    if (car_) return car_noise_map(z, g);
    if (tapes_) return run(tapes_->noise_map, z, g);
    lane_by_lane_.noise_map(z, g);
  }

  __attribute__((noinline)) void noise_map_jacobian(const T* z, T* dg) {
    if (car_) return car_noise_map_jacobian(z, dg);
    if (tapes_) return run(tapes_->noise_map_jacobian, z, dg);
    lane_by_lane_.noise_map_jacobian(z, dg);
  }

 private:
  template <int N>
  static constexpr bool can_be(int states) {
    return N == states || N == kDynamic;
  }

  __attribute__((noinline)) void general_step(const T* z, T* next) {
    if (tapes_) return run(tapes_->step, z, next);
    if (linear_) return linear_step(*linear_, z, z + n_, next);
    lane_by_lane_.step(z, next);
  }

  __attribute__((noinline)) void general_jacobians(const T* z, T* a, T* b) {
    if (tapes_) return run(tapes_->jacobians, z, a, b);
    if (!linear_) return lane_by_lane_.jacobians(z, a, b);
    for (const double entry : linear_->a()) *a++ = entry;
    for (const double entry : linear_->b()) *b++ = entry;
  }

  void run(const Tape& tape, const T* z, T* first, T* second = nullptr) {
    const T* inputs[] = {z, z + n_};
    T* outputs[] = {first, second};
    run_tape(tape, inputs, outputs, registers_[0]);
  }

  int n_;
  int m_;
  const Car* car_;
  const Unicycle* unicycle_;
  const Linear* linear_;
  const TapeModel::Tapes* tapes_ = nullptr;
  Series<T> registers_;
  Series<Pack> stages_;
  LaneByLane<T> lane_by_lane_;
};

}  // namespace d3roc::D3ROC_ISA
