// The plants of the lanes: a step and a measurement of their means, as Plant has them.
//
// A mean is s = (past readings, offsets, b, x, lags), with those that any lane has. A sensor that
// is late by a part of a step has a past reading: what it would have read at the row before. The
// lags follow from the commands alone, so the covariance leaves them out.
#pragma once

#include "kernels/filter/lane_models.hpp"
#include "kernels/model/geometry.hpp"

namespace d3roc::D3ROC_ISA {

struct LanePlant {
  struct Drive {
    Pack gain, offset, decay, mean_share, drift;
    int slot;  ///< of its offset in s, or -1
  };
  struct Channel {
    Pack rho, kappa;
    int slot;  ///< of its disturbance in s, or -1
  };

  struct Latency {
    Pack share;  ///< of a step
    int slot;    ///< of the past reading in s, or -1
  };

  LanePlant(const detail::FilterRun* all, int lanes)
      : runs(all),
        count(lanes),
        shape(runs->system->model().shape()),
        sensors(runs->system->sensors()),
        n(shape.states),
        m(shape.controls),
        c(runs->layout->c),
        has_map(shape.noise_map_columns > 0),
        models(runs, count),
        drives(1, m),
        channels(1, c),
        latencies(1, sensors.size()),
        noise_root(c, c),
        point(1, n + m),
        next(1, n),
        jacobians(1, n * (n + m)),
        map(1, has_map ? n * c : 0),
        map_slopes(1, has_map ? (n + m) * n * c : 0),
        expected(1, sensors.size()),
        sensor_slopes(sensors.size(), n + m) {
    for (int i = 0; i < sensors.size(); ++i) {
      const Pack share = of_lanes([&](const detail::FilterRun& run) {
        return run.system->has_late_sensors() ? run.system->latency()[i] : 0;
      });
      latencies[0][i] = {share, any(share != 0.0) ? first_state++ : -1};
    }
    has_latency = first_state > 0;
    for (int j = 0; j < m; ++j) {
      const auto part = [&](double detail::Drive::* member) {
        return of_lanes([&](const detail::FilterRun& run) {
          return (run.layout->drives.empty() ? detail::Drive{} : run.layout->drives[j]).*member;
        });
      };
      const Pack drift =
          of_lanes([&](const auto& run) { return run.system->actuators().drift[j]; });
      drives[0][j] = {part(&detail::Drive::gain),
                      part(&detail::Drive::offset),
                      part(&detail::Drive::decay),
                      part(&detail::Drive::mean_share),
                      drift,
                      any(drift != 0.0) ? first_state++ : -1};
    }
    for (int j = 0; j < c; ++j) {
      const auto part = [&](double Memory::* member) {
        return of_lanes(
            [&](const auto& run) { return run.system->noise().channels()[j].memory.*member; });
      };
      const Pack kappa = part(&Memory::kappa);
      has_memory = has_memory || any(kappa != 0.0);
      channels[0][j] = {select(kappa != 0.0, part(&Memory::rho), 0.0), kappa,
                        any(kappa != 0.0) ? first_state++ : -1};
      for (int i = 0; i < c; ++i)
        noise_root[j][i] = of_lanes([&](const auto& run) { return run.noise_root[j * c + i]; });
    }
  }

  template <class Get>
  D3ROC_INLINE Pack of_lanes(Get get) const {
    return gather(runs, count, get);
  }
  /// A column of a table of the log. A run that has ended repeats its last row.
  Pack logged(const double* detail::FilterRun::* table, std::size_t row, int width, int j) const {
    return of_lanes([&](const detail::FilterRun& run) {
      return (run.*table)[(row < run.rows ? row : run.rows - 1) * width + j];
    });
  }
  Pack command(std::size_t row, int j) const {
    return logged(&detail::FilterRun::controls, row, m, j);
  }

  int uncertain() const { return first_state + n; }
  int size() const { return uncertain() + m; }

  /// From `row` to the next. With `linearizes` it writes the Jacobians, the noise map, and the
  /// slopes of the past readings.
  void step(std::size_t row, Pack* s, bool linearizes) {
    if (has_latency) measure_promptly(row, s, linearizes);
    for (int i = 0; i < sensors.size() && has_latency; ++i) {
      if (const int slot = latencies[0][i].slot; slot >= 0) s[slot] = expected[0][i];
    }
    models.go_to(row);
    Pack* const x = s + first_state;
    for (int i = 0; i < n; ++i) point[0][i] = x[i];
    for (int j = 0; j < m; ++j) point[0][n + j] = command(row, j);
    if (has_map && (linearizes || has_memory)) models.noise_map(point[0], map[0]);
    if (has_map && linearizes && has_memory) models.noise_map_jacobian(point[0], map_slopes[0]);
    for (int j = 0; j < m; ++j) {
      const Drive& drive = drives[0][j];
      const Pack sent = point[0][n + j];
      const Pack gap = x[n + j] - sent;
      point[0][n + j] = effect(drive, s, sent + drive.mean_share * gap);
      x[n + j] = sent + drive.decay * gap;
    }
    models.step(point[0], next[0], linearizes ? jacobians[0] : nullptr);
    for (int i = 0; i < n; ++i) x[i] = next[0][i];
    for (int j = 0; j < c; ++j) {
      const Channel& channel = channels[0][j];
      if (channel.slot < 0) continue;
      add_bias(j, s[channel.slot], x, linearizes);
      s[channel.slot] *= channel.rho;
    }
  }

  /// Writes what the sensors would read at `row`, and with `linearizes` the slopes of prompt
  /// readings by (x, u).
  void measure(std::size_t row, const Pack* s, bool linearizes) {
    measure_promptly(row, s, linearizes);
    for (int i = 0; i < sensors.size() && has_latency; ++i) {
      const auto [share, slot] = latencies[0][i];
      if (slot < 0) continue;
      Pack change = s[slot] - expected[0][i];
      for (const int angle : sensors.angles) change = angle == i ? wrap_angle(change) : change;
      expected[0][i] += share * change;
    }
  }

  const detail::FilterRun* runs;
  int count;
  const ModelShape& shape;
  const Sensors& sensors;
  int n;
  int m;
  int c;
  int first_state = 0;  ///< where x starts in s
  bool has_map;
  bool has_memory = false;
  bool has_latency = false;
  LaneModels models;
  Series<Drive> drives;
  Series<Channel> channels;
  Series<Latency> latencies;
  Series<Pack> noise_root;
  Series<Pack> point;
  Series<Pack> next;
  Series<Pack> jacobians;
  Series<Pack> map;
  Series<Pack> map_slopes;
  Series<Pack> expected;
  Series<Pack> sensor_slopes;

 private:
  void measure_promptly(std::size_t row, const Pack* s, bool linearizes) {
    const Pack* const x = s + first_state;
    if (sensors.value.empty()) {
      for (int i = 0; i < sensors.size(); ++i) expected[0][i] = x[sensors.states[i]];
      return;
    }
    models.go_to(row);
    for (int i = 0; i < n; ++i) point[0][i] = x[i];
    for (int j = 0; j < m; ++j) point[0][n + j] = effect(drives[0][j], s, x[n + j]);
    models.run(sensors.value, point[0], expected[0]);
    if (linearizes) models.run(sensors.jacobian, point[0], sensor_slopes[0]);
  }

  static Pack effect(const Drive& drive, const Pack* s, Pack output) {
    return drive.gain * output + drive.offset + (drive.slot < 0 ? Pack(0.0) : s[drive.slot]);
  }

  void add_bias(int channel, Pack bias, Pack* x, bool linearizes) {
    if (!has_map) x[channel] += bias;
    for (int i = 0; i < n && has_map; ++i) {
      x[i] += map[0][i * c + channel] * bias;
      for (int input = 0; input < n && linearizes; ++input)
        jacobians[0][i * n + input] += map_slopes[0][(input * n + i) * c + channel] * bias;
    }
  }
};

}  // namespace d3roc::D3ROC_ISA
