#include "kernels/filter/lane_filter.hpp"

#include "kernels/filter/lane_covariance.hpp"
#include "kernels/filter/lane_plant.hpp"
#include "support/interrupt.hpp"

namespace d3roc::D3ROC_ISA {
namespace {

using detail::FilterRun;

struct UnitQuaternion {
  UnitQuaternion(const Quaternion& places, const Pack* x) {
    Pack square = 0.0;
    for (const int i : places) square += x[i] * x[i];
    const Pack scale = 1.0 / sqrt(square);
    for (int i = 0; i < 4; ++i) parts[i] = scale * x[places[i]];
  }

  void write(const Quaternion& places, Pack* x) const {
    for (int i = 0; i < 4; ++i) x[places[i]] = parts[i];
  }
  /// With the four entries that entry(0) to entry(3) give.
  template <class Entry>
  D3ROC_INLINE Pack overlap(Entry entry) const {
    return parts[0] * entry(0) + parts[1] * entry(1) + parts[2] * entry(2) + parts[3] * entry(3);
  }

  Pack parts[4];
};

class LaneFilter {
 public:
  LaneFilter(FilterRun* runs, int count)
      : runs_(runs),
        plant_(runs, count),
        n_(plant_.n),
        k_(plant_.sensors.size()),
        first_(plant_.first_state),
        size_(plant_.uncertain()),
        covariance_(size_, size_ + plant_.c + static_cast<int>(plant_.shape.quaternions.size())),
        mean_(3, plant_.size()),
        errors_(1, k_),
        sigmas_(1, k_),
        slope_(1, size_),
        shared_(k_, size_),
        variances_(1, k_),
        listed_(1, size_),
        extents_(1, size_) {
    for (int i = 0; i < k_; ++i)
      sigmas_[0][i] =
          plant_.of_lanes([&](const auto& run) { return run.system->sensors().sigma[i]; });
    for (int i = 0; i < size_; ++i) extents_[0][i] = i + 1;
    for (const Quaternion& places : plant_.shape.quaternions) {
      int last = 0;
      for (const int i : places) last = i > last ? i : last;
      for (const int i : places) extents_[0][first_ + i] = first_ + last + 1;
    }
  }

  void run(const detail::Lead* lead) {
    std::size_t rows = 0;
    for (int i = 0; i < plant_.count; ++i) rows = runs_[i].rows > rows ? runs_[i].rows : rows;
    const bool is_time_invariant = plant_.models.is_linear() && plant_.sensors.value.empty() &&
                                   plant_.shape.quaternions.empty() && !runs_->sigmas;
    for (std::size_t row = 0; row < rows; ++row) {
      if (row % 256 == 255) detail::poll_interrupt();
      is_steady_ = is_steady_ && has_same_readings(row);
      row == 0 ? start() : plant_.step(row - 1, mean(), !is_steady_);
      if (row > 0 && !is_steady_) predict_covariance();
      project_onto_spheres();
      if (!is_steady_) covariance_.factorize();
      correct(row, lead == nullptr);
      is_steady_ = is_time_invariant && row > 0 && covariance_.has_settled();
      if (lead && row % lead->stride == 0 && row + lead->ahead < rows) forecast(row, *lead, rows);
    }
  }

 private:
  Pack* mean() { return mean_[0]; }

  /// body(position in s, slope) for a prompt reading, in order.
  template <class Body>
  D3ROC_INLINE void each_slope(int sensor, Body body) const {
    if (plant_.sensors.value.empty()) return body(first_ + plant_.sensors.states[sensor], 1.0);
    const Pack* const by_point = plant_.sensor_slopes[sensor];
    for (int j = 0; j < plant_.m; ++j) {
      if (const int slot = plant_.drives[0][j].slot; slot >= 0) body(slot, by_point[n_ + j]);
    }
    for (int i = 0; i < n_; ++i) body(first_ + i, by_point[i]);
  }

  void start() {
    covariance_.start_prediction();
    const auto add_error = [&](int slot, Pack variance) {
      covariance_.row(slot)[covariance_.add_column(variance)] = 1.0;
    };
    for (int i = 0; i < n_; ++i) {
      mean()[first_ + i] = plant_.of_lanes([&](const auto& run) { return run.start[i]; });
      add_error(first_ + i, plant_.of_lanes([&](const auto& run) {
        return run.start_covariance[i * (n_ + 1)];
      }));
    }
    for (int j = 0; j < plant_.m; ++j) {
      const LanePlant::Drive& drive = plant_.drives[0][j];
      mean()[size_ + j] = plant_.command(0, j);
      if (drive.slot >= 0) add_error(drive.slot, detail::kStepsOfDrift * drive.drift * drive.drift);
    }
    for (int j = 0; j < plant_.c; ++j) {
      const auto [rho, kappa, slot] = plant_.channels[0][j];
      const Pack variance = row_times(plant_.noise_root[j], plant_.noise_root[j], plant_.c);
      if (slot >= 0) add_error(slot, kappa * kappa * variance / (1.0 - rho * rho));
    }
  }

  // Whether the sensors that have a reading are those of the row before.
  bool has_same_readings(std::size_t row) const {
    for (int i = 0; i < k_; ++i) {
      const Mask now = is_finite(plant_.logged(&FilterRun::measurements, row, k_, i));
      const Mask before = is_finite(errors_[0][i]);
      if (any((now && !before) || (before && !now))) return false;
    }
    return true;
  }

  void predict_covariance() {
    covariance_.start_prediction();
    const auto pass_on = [&](int target, Pack slope, int source) {
      if (any(slope != 0.0)) covariance_.add_row(target, slope, source, extents_[0][source]);
    };
    for (int i = 0; i < k_ && plant_.has_latency; ++i) {
      if (const int past = plant_.latencies[0][i].slot; past >= 0)
        each_slope(i, [&](int slot, Pack slope) { pass_on(past, slope, slot); });
    }
    const Pack* const by_state = plant_.jacobians[0];
    const Pack* const by_control = by_state + n_ * n_;
    for (int at = 0, i = 0; i < n_; ++i) {
      for (int j = 0; j < n_; ++j) pass_on(first_ + i, by_state[at++], first_ + j);
    }
    for (int j = 0; j < plant_.m; ++j) {
      const LanePlant::Drive& drive = plant_.drives[0][j];
      if (drive.slot < 0) continue;
      for (int i = 0; i < n_; ++i) pass_on(first_ + i, by_control[i * plant_.m + j], drive.slot);
      pass_on(drive.slot, 1.0, drive.slot);
      covariance_.row(drive.slot)[covariance_.add_column()] = drive.drift;
    }
    const int c = plant_.c;
    const int first_shock = covariance_.columns();
    for (int j = 0; j < c; ++j) covariance_.add_column();
    for (int j = 0; j < c; ++j) {
      const LanePlant::Channel& channel = plant_.channels[0][j];
      const auto add_noise = [&](int target, Pack slope) {
        Pack* const shocks = covariance_.row(target) + first_shock;
        for (int i = 0; i < c; ++i) shocks[i] += slope * plant_.noise_root[j][i];
      };
      const auto move_state = [&](int i, Pack slope) {
        if (any(slope != 0.0)) add_noise(first_ + i, slope);
        if (channel.slot >= 0) pass_on(first_ + i, slope, channel.slot);
      };
      if (!plant_.has_map) move_state(j, 1.0);
      for (int i = 0; i < n_ && plant_.has_map; ++i) move_state(i, plant_.map[0][i * c + j]);
      if (channel.slot < 0) continue;
      add_noise(channel.slot, channel.kappa);
      pass_on(channel.slot, channel.rho, channel.slot);
    }
  }

  // As Plant's `normalize` and `allow_for_curvature`.
  void project_onto_spheres() {
    for (const Quaternion& places : plant_.shape.quaternions) {
      const UnitQuaternion unit(places, mean() + first_);
      unit.write(places, mean() + first_);
      const auto row = [&](int i) { return covariance_.row(first_ + places[i]); };
      for (int j = 0; j < covariance_.columns(); ++j) {
        const Pack radial = unit.overlap([&](int i) { return row(i)[j]; });
        for (int i = 0; i < 4; ++i) row(i)[j] -= radial * unit.parts[i];
      }
      Pack square = 0.0;
      for (const int i : places) square += covariance_.variance(first_ + i);
      const int radius = covariance_.add_column();
      for (int i = 0; i < 4; ++i) row(i)[radius] = min(Pack(1.0), square) * unit.parts[i];
    }
  }

  // The errors turn with a quaternion that the readings have moved.
  void carry_along_spheres(const Pack* before) {
    for (const Quaternion& places : plant_.shape.quaternions) {
      const UnitQuaternion p(places, before + first_);
      const UnitQuaternion q(places, mean() + first_);
      q.write(places, mean() + first_);
      const Pack scale = 1.0 / max(1.0 + p.overlap([&](int i) { return q.parts[i]; }), 1e-9);
      for (int j = 0; j < extents_[0][first_ + places[0]]; ++j) {
        const auto error = [&](int i) -> Pack& {
          return covariance_.column(j)[first_ + places[i]];
        };
        const Pack radial = p.overlap(error);
        for (int i = 0; i < 4; ++i) error(i) -= radial * p.parts[i];
        const Pack turn = scale * q.overlap(error);
        for (int i = 0; i < 4; ++i) error(i) -= turn * (p.parts[i] + q.parts[i]);
      }
    }
  }

  void correct(std::size_t row, bool writes) {
    Pack* const before = mean_[1];
    for (int i = 0; i < size_; ++i) before[i] = mean()[i];
    plant_.measure(row, mean(), true);
    const Pack* const expected = plant_.expected[0];
    Pack* const errors = errors_[0];
    for (int i = 0; i < k_; ++i) errors[i] = plant_.logged(&FilterRun::measurements, row, k_, i);
    for (const Quaternion& places : plant_.sensors.quaternions) {
      const Pack sign = hemisphere(places, errors, expected);
      for (const int i : places) errors[i] *= sign;
    }
    for (int i = 0; i < k_; ++i) errors[i] -= expected[i];
    for (const int i : plant_.sensors.angles) errors[i] = wrap_angle(errors[i]);
    for (int i = 0; i < k_; ++i) take_reading(row, i, writes);
    carry_along_spheres(before);
    Pack sum = 0.0;
    for (int i = 0; i < size_; ++i) sum += mean()[i];
    for (int i = 0; i < k_; ++i) sum += expected[i];
    for (int i = 0; i < plant_.count; ++i) {
      if (row < runs_[i].rows && !is_finite(lane(sum, i))) runs_[i].is_finite = false;
    }
  }

  void take_reading(std::size_t row, int sensor, bool writes) {
    const Mask is_read = is_finite(errors_[0][sensor]);
    if (!any(is_read)) return;
    Pack* const slope = slope_[0];
    Pack* const shared = shared_[sensor];
    Pack innovation = select(is_read, errors_[0][sensor], 0.0);
    int count = 0;
    const auto list = [&](int slot, Pack value) {
      if (!any(value != 0.0)) return;
      slope[listed_[0][count++] = slot] = select(is_read, value, 0.0);
      innovation -= slope[slot] * (mean()[slot] - mean_[1][slot]);
    };
    const LanePlant::Latency& latency = plant_.latencies[0][sensor];
    if (latency.slot >= 0) list(latency.slot, latency.share);
    each_slope(sensor, [&](int slot, Pack value) { list(slot, (1.0 - latency.share) * value); });
    Pack sigma = sigmas_[0][sensor];
    if (runs_->sigmas) {
      const Pack own = plant_.logged(&FilterRun::sigmas, row, k_, sensor);
      sigma = select(is_finite(own), own, sigma);
    }
    Pack& variance = variances_[0][sensor];
    if (!is_steady_)
      variance = covariance_.condition(slope, listed_[0], count, sigma * sigma, shared);
    const Pack size = innovation / variance;
    for (int i = 0; i < size_; ++i) mean()[i] += size * shared[i];
    const Pack deviation = sqrt(variance);
    for (int i = 0; i < plant_.count && writes; ++i) {
      const FilterRun& run = runs_[i];
      if (row >= run.rows || !lane(is_read, i)) continue;
      run.values[row * k_ + sensor] = lane(innovation, i);
      if (run.deviations) run.deviations[row * k_ + sensor] = lane(deviation, i);
    }
  }

  void forecast(std::size_t origin, const detail::Lead& lead, std::size_t rows) {
    detail::poll_interrupt();
    Pack* const s = mean_[2];
    for (int i = 0; i < plant_.size(); ++i) s[i] = mean()[i];
    const std::size_t first = origin + lead.ahead;
    for (std::size_t row = origin + 1; row < first + lead.stride && row < rows; ++row) {
      plant_.step(row - 1, s, false);
      for (const Quaternion& places : plant_.shape.quaternions)
        UnitQuaternion(places, s + first_).write(places, s + first_);
      if (row < first) continue;
      plant_.measure(row, s, false);
      for (int i = 0; i < plant_.count; ++i) {
        for (int j = 0; j < k_ && row < runs_[i].rows; ++j)
          runs_[i].values[row * k_ + j] = lane(plant_.expected[0][j], i);
      }
    }
  }

  FilterRun* runs_;
  LanePlant plant_;
  int n_;
  int k_;
  int first_;  ///< where x starts in s
  int size_;   ///< of the covariance
  LaneCovariance covariance_;
  Series<Pack> mean_;  ///< now, before this row's readings, and of a forecast
  Series<Pack> errors_;
  Series<Pack> sigmas_;
  Series<Pack> slope_;      ///< of a reading
  Series<Pack> shared_;     ///< each sensor's covariance with s
  Series<Pack> variances_;  ///< of the innovations
  Series<int> listed_;
  Series<int> extents_;     ///< how many columns each row of L has
  bool is_steady_ = false;  ///< the covariance has converged, so the last row's gains serve again
};

}  // namespace

void filter_in_lanes(detail::FilterRun* runs, int count, const detail::Lead* lead) {
  LaneFilter(runs, count).run(lead);
}

}  // namespace d3roc::D3ROC_ISA
