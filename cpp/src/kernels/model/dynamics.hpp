// Evaluates any model on doubles or packs, at a stage's point z as Layout has it. The actuators,
// a shift register of the commands that were sent, and the correction lie beside the model.
#pragma once

#include <optional>

#include "boundary/integrator.hpp"
#include "boundary/layout.hpp"
#include "kernels/model/builtin_models.hpp"
#include "kernels/model/correction_terms.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/model/lane_by_lane.hpp"

namespace d3roc::D3ROC_ISA {

using detail::Drive;
using detail::Equations;
using detail::Layout;

template <class T>
class Dynamics {
 public:
  Dynamics(const Model& model, const Layout& layout)
      : model_(model),
        layout_(layout),
        n_(layout.states),
        m_(layout.m),
        is_augmented_(layout.n > layout.states || !layout.drives.empty() || layout.correction),
        has_drives_(!layout.drives.empty()),
        drives_(layout.drives.data()),
        equations_(Equations::of(model)),
        is_car_(equations_.kind == Equations::kCar),
        is_unicycle_(equations_.kind == Equations::kUnicycle),
        is_linear_(equations_.is_fixed_linear()),
        dt_(equations_.dt),
        length_(layout.model_parameters > 0 ? 0 : equations_.length),
        tapes_(equations_.any_tapes()),
        integrator_(detail::make_integrator(model)),
        point_(1, is_augmented_ ? n_ + m_ : 0),
        slopes_(1, is_augmented_ ? n_ * (n_ + m_) : 0),
        lane_by_lane_(integrator_ ? *integrator_ : model) {
    if (is_linear_) linear_step_.emplace(model.shape(), equations_);
    if (layout.correction) {
      correction_ = std::make_unique<CorrectionTerms<T>>(*layout.correction, model);
      lane_correction_ = std::make_unique<CorrectionTerms<Pack>>(*layout.correction, model);
    }
    const int count = layout.model_parameters;
    const int registers = !tapes_ ? 0
                                  : tapes_->jacobians.registers() + tapes_->noise_map.registers() +
                                        tapes_->noise_map_jacobian.registers();
    if (tapes_) registers_ = Series<T>::unset(1, count + tapes_->step.registers() + registers);
    if (!has_jacobians_along()) return;
    stages_ = Series<Pack>(1, count + (n_ + 1) * (n_ + m_) + registers);
    if (is_augmented_) model_rows_ = Series<Pack>(1, n_ * (layout.n + m_));
  }

  /// A row for each stage. They are borrowed.
  void set_parameters(const double* parameters) { parameters_ = parameters; }

  /// For a model whose step lasts only this share of the system's.
  void set_share(double share) { share_ = share; }

  bool is_linear() const { return is_linear_ && !correction_; }
  /// Whether its step and its Jacobians are tapes.
  bool is_taped() const { return tapes_ && !integrator_; }
  /// Whether `jacobians_along` may be used.
  bool has_jacobians_along() const { return is_taped() || (is_car_ && is_augmented_); }
  bool noise_map_is_constant() const { return tapes_ && tapes_->noise_map.is_constant(); }
  /// Whether g may depend on this position in (x, u).
  bool noise_map_reads(int input) const { return detail::noise_map_reads(model_, input); }

  /// The same for the Jacobians.
  bool jacobians_read(int input) const {
    if (correction_ && correction_->reads(input)) return true;
    if (is_car_) return input == 2 || input == 3 || input == 5;
    if (is_unicycle_) return input == 2 || input == 3;
    if (is_taped())
      return tapes_->jacobians.reads(input < n_ ? 0 : 1, input < n_ ? input : input - n_);
    return equations_.kind != Equations::kLinear;
  }

  /// The model's own (x, u), with the control that acts. Valid until the next call.
  D3ROC_INLINE const T* model_point(const T* z) {
    if (!is_augmented_) return z;
    for (int i = 0; i < n_ + m_; ++i) point_[0][i] = z[layout_.acting_slot(i)];
    return point_[0];
  }

  /// How far the correction has faded, from 0 to 1, and its slope by each range's input. As all
  /// noise does, it reads the command and not the lagging actuator.
  __attribute__((noinline)) T ignorance(const T* z, T* slopes) {
    model_point(z);
    each_drive([&](int j, const Drive& drive) {
      point_[0][n_ + j] = drive.gain * point_[0][n_ + j] + drive.offset;
    });
    const T left = correction_->fade(point_[0], slopes);
    for (const Correction::Range& range : layout_.correction->ranges())
      *slopes++ *= range.input >= n_ && has_drives_ ? -drives_[range.input - n_].gain : -1.0;
    return 1.0 - left;
  }

  /// Whether a kernel for N states inlines the model. Such a kernel has no commands.
  template <int N>
  D3ROC_INLINE bool is_inlined() const {
    return (N == 4 && is_car_) || (N == 3 && is_unicycle_);
  }

  void step(const T* z, int t, T* next) { general_step(z, t, next); }

  /// Only what lies beside the model.
  D3ROC_INLINE void step_actuators(const T* z, T* next) const {
    for (int i = layout_.first_command; i < layout_.n; ++i) next[i] = z[i + m_];
    each_drive([&](int j, const Drive& drive) {
      const T command = z[layout_.acting[j]];
      if (drive.lag_slot >= 0) next[drive.lag_slot] = drive.follow(z, command, drive.decay);
      if (drive.drift_slot >= 0) next[drive.drift_slot] = z[drive.drift_slot];
    });
  }

  /// An inlined model also writes its Jacobians, which then come for free.
  template <int N>
  D3ROC_INLINE void step(const T* z, int t, T* next, T* a, T* b) {
    const auto take = [&](const auto& motion) D3ROC_INLINED {
      motion.step(next);
      motion.jacobians(a, b);
    };
    if (N == 4 && is_car_) return take(car_at(z, t));
    if (N == 3 && is_unicycle_) return take(UnicycleMotion<T>(dt_, z));
    general_step(z, t, next);
  }

  /// Entries that are always zero may be left as they are.
  template <int N>
  D3ROC_INLINE void jacobians(const T* z, int t, T* a, T* b) {
    if (N == 4 && is_car_) return car_at(z, t).jacobians(a, b);
    if (N == 3 && is_unicycle_) return UnicycleMotion<T>(dt_, z).jacobians(a, b);
    general_jacobians(z, t, a, b);
  }

  /// Along a path that all lanes share: the lanes then hold a stage each.
  __attribute__((noinline)) void jacobians_along(const Series<T>& z, int horizon, Series<T>& a,
                                                 Series<T>& b) {
    const int count = layout_.model_parameters;
    Pack* const point = stages_[0];
    Pack* const slopes = point + n_ + m_ + count;
    Pack* const rows_of_a = is_augmented_ ? model_rows_[0] : slopes;
    Pack* const rows_of_b = rows_of_a + n_ * layout_.n;
    for (int first = 0; first < horizon; first += kLanes) {
      const int stages = horizon - first < kLanes ? horizon - first : kLanes;
      for (int t = 0; t < stages; ++t) {
        const T* own = driven_point(z[first + t]);
        for (int i = 0; i < n_ + m_; ++i) set_lane(point[i], t, lane(own[i], 0));
        for (int i = 0; i < count; ++i) set_lane(point[n_ + m_ + i], t, parameter(first + t, i));
      }
      jacobians_in_lanes(point, slopes);
      if (is_augmented_) write_model_rows(slopes, rows_of_a, rows_of_b);
      unpack(rows_of_a, {a[first], n_ * layout_.n, stages, layout_.n * layout_.n});
      unpack(rows_of_b, {b[first], n_ * m_, stages, layout_.n * m_});
      for (int t = 0; t < stages && is_augmented_; ++t)
        write_actuator_rows(a[first + t], b[first + t]);
    }
  }

  /// These two take the model's own point.
  __attribute__((noinline)) void noise_map(const T* point, int t, T* g) {
    if (is_car_) return car_noise_map(point, g);
    if (tapes_) return run(tapes_->noise_map, point, t, g);
    lane_by_lane_.noise_map(point, parameters_at(t), g);
  }

  __attribute__((noinline)) void noise_map_jacobian(const T* point, int t, T* dg) {
    if (is_car_) return car_noise_map_jacobian(point, dg);
    if (tapes_) return run(tapes_->noise_map_jacobian, point, t, dg);
    lane_by_lane_.noise_map_jacobian(point, parameters_at(t), dg);
  }

 private:
  template <class Body>
  D3ROC_INLINE void each_drive(Body body) const {
    for (int j = 0; j < m_ && has_drives_; ++j) body(j, drives_[j]);
  }

  /// The same as `model_point`, with what the actuators make of the control. Only f gets that.
  D3ROC_INLINE const T* driven_point(const T* z) {
    const T* point = model_point(z);
    each_drive([&](int j, const Drive& drive) {
      point_[0][n_ + j] = drive.effect(z, z[layout_.acting[j]], drive.mean_share);
    });
    return point;
  }

  /// The same, with what the correction adds to the control.
  D3ROC_INLINE const T* corrected_point(const T* z, bool wants_slopes) {
    const T* point = driven_point(z);
    if (correction_) correction_->evaluate(point_[0], wants_slopes);
    return point;
  }

  const double* parameters_at(int t) const { return parameters_ + t * layout_.parameters; }
  double parameter(int t, int i) const { return parameters_at(t)[i]; }

  D3ROC_INLINE CarMotion<T> car_at(const T* z, int t) const {
    return {dt_, length_ > 0 ? length_ : parameter(t, 0), z};
  }

  __attribute__((noinline)) void general_step(const T* z, int t, T* next) {
    step_actuators(z, next);
    const T* point = corrected_point(z, false);
    model_step(point, t, next);
    if (!correction_) return;
    if (correction_->needs_map()) noise_map(point, t, correction_->map());
    correction_->add_to_step(share_, next);
  }

  D3ROC_INLINE void model_step(const T* z, int t, T* next) {
    if (is_taped()) return run(tapes_->step, z, t, next);
    if (linear_step_) return (*linear_step_)(z, next);
    if (is_car_) return car_at(z, t).step(next);
    if (is_unicycle_) return UnicycleMotion<T>(dt_, z).step(next);
    lane_by_lane_.step(z, parameters_at(t), next);
  }

  __attribute__((noinline)) void general_jacobians(const T* z, int t, T* a, T* b) {
    if (!is_augmented_) return model_jacobians(z, t, a, b);
    const T* point = corrected_point(z, true);
    // The correction is added to entries that a built-in model takes to be zero already.
    if (correction_) clear(slopes_.flat(1));
    model_jacobians(point, t, slopes_[0], slopes_[0] + n_ * n_);
    if (correction_) {
      if (correction_->needs_map()) noise_map(point, t, correction_->map());
      if (correction_->needs_map_slopes()) noise_map_jacobian(point, t, correction_->map_slopes());
      correction_->add_to_jacobians(share_, slopes_[0], slopes_[0] + n_ * n_);
    }
    write_model_rows(slopes_[0], a, b);
    write_actuator_rows(a, b);
  }

  __attribute__((noinline)) void model_jacobians(const T* z, int t, T* a, T* b) {
    if (is_taped()) return run(tapes_->jacobians, z, t, a, b);
    if (is_car_) return car_at(z, t).jacobians(a, b);
    if (is_unicycle_) return UnicycleMotion<T>(dt_, z).jacobians(a, b);
    if (!is_linear_) return lane_by_lane_.jacobians(z, parameters_at(t), a, b);
    for (const double entry : equations_.a) *a++ = entry;
    for (const double entry : equations_.b) *b++ = entry;
  }

  /// `point` goes on with the parameters, and `slopes` with the tapes' registers.
  D3ROC_INLINE void jacobians_in_lanes(Pack* point, Pack* slopes) {
    const Pack* inputs[] = {point, point + n_, point + n_ + m_};
    const auto run_in_lanes = [&](const Tape& tape, Pack* first) {
      Pack* outputs[] = {first, first + n_ * n_};
      run_tape(tape, inputs, outputs, slopes + n_ * (n_ + m_));
    };
    CorrectionTerms<Pack>* const terms = lane_correction_.get();
    if (terms) terms->evaluate(point, true);
    if (is_car_) {
      for (int i = 0; i < n_ * (n_ + m_); ++i) slopes[i] = 0.0;
      CarMotion<Pack>(dt_, length_ > 0 ? Pack(length_) : *inputs[2], point)
          .jacobians(slopes, slopes + n_ * n_);
    } else {
      run_in_lanes(tapes_->jacobians, slopes);
    }
    if (!terms) return;
    if (terms->needs_map())
      is_car_ ? car_noise_map(point, terms->map()) : run_in_lanes(tapes_->noise_map, terms->map());
    if (terms->needs_map_slopes()) {
      is_car_ ? car_noise_map_jacobian(point, terms->map_slopes())
              : run_in_lanes(tapes_->noise_map_jacobian, terms->map_slopes());
    }
    terms->add_to_jacobians(share_, slopes, slopes + n_ * n_);
  }

  /// The first lanes of the packs become a column each.
  static void unpack(const Pack* packs, View<T, kDynamic, kDynamic> columns) {
    if constexpr (kIsPack<T>) {
      for (int t = 0; t < columns.cols(); ++t) {
        for (int i = 0; i < columns.rows(); ++i) columns(i, t) = lane(packs[i], t);
      }
    } else {
      const auto* entries = reinterpret_cast<const double*>(packs);
      set_transpose(columns, View<const T, kLanes, kDynamic>{entries, kLanes, columns.rows()});
    }
  }

  template <class Number>
  D3ROC_INLINE Number& entry_of(Number* a, Number* b, int row, int slot) const {
    return slot < layout_.n ? a[row * layout_.n + slot] : b[row * m_ + slot - layout_.n];
  }

  // These two go from the model's own Jacobians to the solver's.
  template <class Number>
  __attribute__((noinline)) void write_model_rows(Number* own, Number* a, Number* b) const {
    using Rows = View<Number, kDynamic, kDynamic>;
    copy(Rows{a, n_, n_, layout_.n}, Rows{own, n_, n_});
    for (int j = 0; j < m_; ++j) {
      const Drive drive = has_drives_ ? drives_[j] : Drive{};
      const auto write_column = [&](int slot, double factor) D3ROC_INLINED {
        if (slot < 0) return;
        const Number* slope = own + n_ * n_ + j;
        Number* target = &entry_of(a, b, 0, slot);
        const int stride = slot < layout_.n ? layout_.n : m_;
        for (int i = 0; i < n_; ++i, slope += m_, target += stride) *target = factor * *slope;
      };
      write_column(layout_.acting[j], drive.gain * (1 - drive.mean_share));
      write_column(drive.drift_slot, 1);
      write_column(drive.lag_slot, drive.gain * drive.mean_share);
    }
  }

  D3ROC_INLINE void write_actuator_rows(T* a, T* b) const {
    each_drive([&](int j, const Drive& drive) {
      if (drive.drift_slot >= 0) entry_of(a, b, drive.drift_slot, drive.drift_slot) = 1.0;
      if (drive.lag_slot < 0) return;
      entry_of(a, b, drive.lag_slot, drive.lag_slot) = drive.decay;
      entry_of(a, b, drive.lag_slot, layout_.acting[j]) = 1 - drive.decay;
    });
    for (int i = layout_.first_command; i < layout_.n; ++i) entry_of(a, b, i, i + m_) = 1.0;
  }

  void run(const Tape& tape, const T* point, int t, T* first, T* second = nullptr) {
    T* const own = registers_[0];
    const int count = tape.is_constant() ? 0 : layout_.model_parameters;
    for (int i = 0; i < count; ++i) own[i] = parameter(t, i);
    const T* inputs[] = {point, point + n_, own};
    T* outputs[] = {first, second};
    run_tape(tape, inputs, outputs, own + count);
  }

  const Model& model_;
  const Layout& layout_;
  int n_;  ///< of the model
  int m_;
  bool is_augmented_;  ///< anything lies beside the model
  bool has_drives_;
  const Drive* drives_;
  const Equations& equations_;
  bool is_car_;
  bool is_unicycle_;
  bool is_linear_;
  double dt_;
  double length_;  ///< of a car; zero if the steps give it
  const TapeModel::Tapes* tapes_;
  std::unique_ptr<detail::Integrator> integrator_;
  const double* parameters_ = nullptr;
  Series<T> point_;
  Series<T> slopes_;
  Series<T> registers_;
  Series<Pack> stages_;
  Series<Pack> model_rows_;  ///< of the solver's Jacobians
  LaneByLane<T> lane_by_lane_;
  std::optional<LinearStep<T>> linear_step_;
  std::unique_ptr<CorrectionTerms<T>> correction_;
  std::unique_ptr<CorrectionTerms<Pack>> lane_correction_;  ///< with a stage in each lane
  double share_ = 1;
};

}  // namespace d3roc::D3ROC_ISA
