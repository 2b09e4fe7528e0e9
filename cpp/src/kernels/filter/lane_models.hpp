// One model in each lane, with numbers of its own. Tapes, cars and linear models run on all lanes
// at once.
#pragma once

#include <optional>

#include "boundary/equations.hpp"
#include "boundary/filter_run.hpp"
#include "kernels/model/builtin_models.hpp"
#include "kernels/model/correction_terms.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/model/lane_by_lane.hpp"

namespace d3roc::D3ROC_ISA {

/// get(run) for each lane. Lanes past the last run repeat it.
template <class Get>
D3ROC_INLINE Pack gather(const detail::FilterRun* runs, int count, Get get) {
  Pack all = 0.0;
  for (int i = 0; i < kLanes; ++i) set_lane(all, i, get(runs[i < count ? i : count - 1]));
  return all;
}

/// Each function takes the point (x, u), and writes what Model's does.
class LaneModels {
 public:
  LaneModels(const detail::FilterRun* runs, int count)
      : runs_(runs),
        count_(count),
        n_(runs->layout->states),
        m_(runs->layout->m),
        map_size_(n_ * runs->system->model().shape().noise_map_columns),
        parameter_count_(runs->layout->parameters),
        parameters_(1, parameter_count_),
        point_(1, n_ + m_),
        result_(1, (n_ + map_size_) * (n_ + m_)) {
    const auto& equations = detail::Equations::of(runs->system->model());
    const Sensors& sensors = runs->system->sensors();
    int registers = sensors.value.registers() + sensors.jacobian.registers();
    if (equations.tapes) {
      tapes_ = &*equations.tapes;
      registers += tapes_->step.registers() + tapes_->jacobians.registers() +
                   tapes_->noise_map.registers() + tapes_->noise_map_jacobian.registers();
    }
    if (equations.is_fixed_linear()) gather_linear_models();
    is_car_ = equations.kind == detail::Equations::kCar;
    dt_ = equations.dt;
    lengths_ = gather(runs, count, [](const auto& run) {
      return detail::Equations::of(run.system->model()).length;
    });
    registers_ = Series<Pack>::unset(1, registers);
    for (int i = 0; i < count && !tapes_ && !is_car_ && !is_linear_; ++i)
      singles_[i].emplace(*runs[i].stepper);
    if (const Correction* first = runs->layout->correction) {
      correction_ = std::make_unique<CorrectionTerms<Pack>>(*first, runs->system->model());
      for (std::size_t i = 0; i < first->terms().size(); ++i) {
        correction_->weight(static_cast<int>(i)) = gather(runs, count, [&](const auto& run) {
          return run.layout->correction->terms()[i].weight;
        });
      }
    }
  }

  /// Whether the Jacobians are the same at every point and row.
  bool is_linear() const { return is_linear_ && !correction_; }

  /// The parameters become those of this row.
  void go_to(std::size_t row) {
    row_ = row;
    if (has_parameters_ && !runs_->parameters) return;
    has_parameters_ = true;
    for (int j = 0; j < parameter_count_; ++j) {
      parameters_[0][j] =
          gather(runs_, count_, [&](const auto& run) { return parameters_of(run)[j]; });
    }
  }

  /// With the correction, which changes z's controls. Unless `both` is null, it gets the Jacobian
  /// by x, and then that by u.
  void step(Pack* z, Pack* next, Pack* both) {
    if (correction_) correction_->evaluate(z, both != nullptr);
    model_step(z, next);
    if (both) model_jacobians(z, both);
    if (!correction_) return;
    if (correction_->needs_map()) noise_map(z, correction_->map());
    correction_->add_to_step(1, next);
    if (!both) return;
    if (correction_->needs_map_slopes()) noise_map_jacobian(z, correction_->map_slopes());
    correction_->add_to_jacobians(1, both, both + n_ * n_);
  }

  void noise_map(const Pack* z, Pack* g) {
    if (tapes_) return run(tapes_->noise_map, z, g);
    if (is_car_) return car_noise_map(z, g);
    each_lane(z, map_size_, g,
              [&](Single& own, const double* p) { own.noise_map(point(), p, result()); });
  }

  void noise_map_jacobian(const Pack* z, Pack* dg) {
    if (tapes_) return run(tapes_->noise_map_jacobian, z, dg);
    if (is_car_) return car_noise_map_jacobian(z, dg);
    each_lane(z, map_size_ * (n_ + m_), dg,
              [&](Single& own, const double* p) { own.noise_map_jacobian(point(), p, result()); });
  }

  /// Any tape of (x, u, parameters).
  void run(const Tape& tape, const Pack* z, Pack* first, Pack* second = nullptr) {
    const Pack* inputs[] = {z, z + n_, parameters_[0]};
    Pack* outputs[] = {first, second};
    run_tape(tape, inputs, outputs, registers_[0]);
  }

 private:
  using Single = LaneByLane<double>;

  void gather_linear_models() {
    is_linear_ = true;
    linear_ = Series<Pack>(1, n_ * (n_ + m_ + 1));
    for (int i = 0; i < count_; ++i) {
      const Model& model = runs_[i].system->model();
      double* const a = result();
      model.jacobians_with(point(), point() + n_, nullptr, a, a + n_ * n_);
      for (int j = 0; j < n_ * (n_ + m_); ++j) set_lane(linear_[0][j], i, a[j]);
      model.step(point(), point() + n_, result());  // at zero
      for (int j = 0; j < n_; ++j) set_lane(linear_[0][n_ * (n_ + m_) + j], i, result()[j]);
    }
  }

  void linear_step(const Pack* z, Pack* next) const {
    const Pack* const a = linear_[0];
    const Pack* const b = a + n_ * n_;
    for (int i = 0; i < n_; ++i)
      next[i] = row_times(a + i * n_, z, n_) + row_times(b + i * m_, z + n_, m_) + b[n_ * m_ + i];
  }

  void model_step(const Pack* z, Pack* next) {
    if (tapes_) return run(tapes_->step, z, next);
    if (is_linear_) return linear_step(z, next);
    if (is_car_) return CarMotion<Pack>(dt_, car_lengths(), z).step(next);
    each_lane(z, n_, next, [&](Single& own, const double* p) { own.step(point(), p, result()); });
  }

  void model_jacobians(const Pack* z, Pack* both) {
    if (tapes_) return run(tapes_->jacobians, z, both, both + n_ * n_);
    for (int i = 0; i < n_ * (n_ + m_) && (is_car_ || is_linear_); ++i)
      both[i] = is_linear_ ? linear_[0][i] : Pack(0.0);
    if (is_linear_) return;
    if (is_car_) return CarMotion<Pack>(dt_, car_lengths(), z).jacobians(both, both + n_ * n_);
    each_lane(z, n_ * (n_ + m_), both, [&](Single& own, const double* p) {
      own.jacobians(point(), p, result(), result() + n_ * n_);
    });
  }

  /// A car's only parameter is its length.
  Pack car_lengths() const { return parameter_count_ > 0 ? parameters_[0][0] : lengths_; }

  const double* point() const { return point_[0]; }
  double* result() { return result_[0]; }

  const double* parameters_of(const detail::FilterRun& run) const {
    if (!run.parameters) return run.system->model().step_parameters().values.data();
    return run.parameters + (row_ < run.rows ? row_ : run.rows - 1) * parameter_count_;
  }

  template <class Call>
  void each_lane(const Pack* z, int size, Pack* target, Call call) {
    for (int i = 0; i < count_; ++i) {
      std::optional<Single>& own = singles_[i];
      if (!own || row_ >= runs_[i].rows) continue;
      double poison = 0;  // a point that is not finite is not evaluated
      for (int j = 0; j < n_ + m_; ++j) poison += 0 * (point_[0][j] = lane(z[j], i));
      call(*own, parameters_of(runs_[i]));
      for (int j = 0; j < size; ++j) set_lane(target[j], i, result_[0][j] + poison);
    }
  }

  const detail::FilterRun* runs_;
  int count_;
  int n_;
  int m_;
  int map_size_;
  int parameter_count_;
  std::size_t row_ = 0;
  bool has_parameters_ = false;
  const TapeModel::Tapes* tapes_ = nullptr;
  bool is_linear_ = false;
  Series<Pack> linear_;  ///< A, B, and the step from zero
  bool is_car_;
  double dt_;
  Pack lengths_;
  std::unique_ptr<CorrectionTerms<Pack>> correction_;
  std::optional<Single> singles_[kLanes];
  Series<Pack> parameters_;
  Series<Pack> registers_;
  Series<double> point_;
  Series<double> result_;
};

}  // namespace d3roc::D3ROC_ISA
