// What the estimator finds wrong with the sensors, the actuators and the model.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace d3roc {

/// Later releases may add kinds. The numbers stay.
enum class FaultKind : std::uint8_t {
  kNone,
  kOutlier,        ///< the sensor's last reading was too far from its prediction, and was left out
  kJump,           ///< its readings have moved to a new level, and the estimate has followed them
  kStuck,          ///< it repeats one value that the prediction has left, and is left out
  kContradiction,  ///< it contradicts the other sensors, and is left out
  kSilent,         ///< it has missed several readings
  kNoEffect,       ///< the control does not move the robot, so no offset or disturbance is learned
  kModelMismatch,  ///< the robot does not move as modelled, so the estimate follows the sensors
};

class Faults {
 public:
  Faults() = default;
  Faults(int sensors, int controls) : sensors_(sensors), kinds_(sensors + controls + 1) {}

  bool any() const {
    return std::any_of(kinds_.begin(), kinds_.end(),
                       [](FaultKind kind) { return kind != FaultKind::kNone; });
  }

  /// By the position in a measurement, or in a command.
  FaultKind of_sensor(int sensor) const { return kind_at(sensor); }
  FaultKind of_control(int control) const { return kind_at(sensors_ + 1 + control); }
  FaultKind of_model() const { return kind_at(sensors_); }

  void set_sensor(int sensor, FaultKind kind) { kinds_[sensor] = kind; }
  void set_control(int control, FaultKind kind) { kinds_[sensors_ + 1 + control] = kind; }
  void set_model(FaultKind kind) { kinds_[sensors_] = kind; }
  void clear() { std::fill(kinds_.begin(), kinds_.end(), FaultKind::kNone); }

 private:
  FaultKind kind_at(int place) const {
    return place < static_cast<int>(kinds_.size()) ? kinds_[place] : FaultKind::kNone;
  }

  int sensors_ = 0;
  std::vector<FaultKind> kinds_;
};

}  // namespace d3roc
