"""The simulated actuators and sensors of one run."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from d3roc._checks import Array
from d3roc.models import Sensors
from d3roc.models.stages import ParameterValues
from d3roc.system import System


@dataclass(frozen=True)
class Logged:
    """What a log had at each step, in place of random numbers."""

    errors: Array  # of the readings; NaN where there was none
    offsets: Array  # of the controls
    state_errors: Array  # a draw of how far the true state was from the smoothed one
    sigma: Array | None = None  # that the readings came with


def as_received(sensors: Sensors, times: ArrayLike, outputs: Array, now: ArrayLike) -> Array:
    """What arrives `now`, of the outputs (times, k). Times are in steps."""
    continuous = outputs.copy()
    continuous[:, sensors.angles] = np.unwrap(outputs[:, sensors.angles], axis=0)
    ages = sensors.latency / (sensors.model.dt or 1.0)
    columns = [
        np.interp(np.subtract(now, age), np.asarray(times), own)
        for age, own in zip(ages, continuous.T, strict=True)
    ]
    return np.stack(columns, axis=-1)


class Hardware:
    """`actuators` is a system that has the true ones. Each part has random numbers of its own.

    `passed` is the last command as far as the limits let it through, and `driving` what the model
    gets of it now.
    """

    def __init__(
        self,
        actuators: System | None,
        sensors: Sensors | None,
        command: Array,
        seed: Sequence[int],
    ) -> None:
        self._drift_rng, self._sensor_rng = map(
            np.random.default_rng, np.random.SeedSequence(seed).spawn(2)
        )
        self._actuators: System | None = None
        self.passed, self._now = command, 0.0
        self._outputs: dict[float, Array] = {}  # by time
        self.replace(actuators, sensors)

    def replace(self, actuators: System | None, sensors: Sensors | None) -> None:
        """What lags goes on from where it is, and what drifts keeps its offset."""
        self._sensors, command = sensors, self.passed
        outputs, offsets = command.copy(), np.zeros(len(command))
        if self._actuators is not None:
            lagging, drifting = self._has_hidden
            outputs[lagging], offsets[drifting] = np.split(self._hidden, [lagging.sum()])
        self.driving = command
        parts = ("lags", "drift", "gains", "offsets", "rate_limits", "saturation")
        is_direct = actuators is None or all(getattr(actuators, part) is None for part in parts)
        self._actuators = None if is_direct else actuators
        if self._actuators is None:
            return
        lags, drift = (
            np.zeros(len(command)) if part is None else part
            for part in (self._actuators.lags, self._actuators.drift)
        )
        self._drift = np.concatenate([0 * lags[lags > 0], drift[drift > 0]])
        self._hidden: Array = np.concatenate([outputs[lags > 0], offsets[drift > 0]])
        self._has_hidden: tuple[NDArray[np.bool_], NDArray[np.bool_]] = lags > 0, drift > 0
        self.driving = self._actuators.native.actuate(self._hidden, command, 1.0)[1]

    def actuate(self, command: Array, share: float = 1.0) -> Array:
        """Moves this share of a step on, and returns what the model gets during it."""
        self._now += share
        if self._actuators is None:
            self.driving = self.passed = command
            return command
        command = self.passed = self._actuators.native.limit_command(self.passed, share, command)
        during, self.driving, hidden = self._actuators.native.actuate(self._hidden, command, share)
        self._hidden = hidden + share**0.5 * self._drift * self._drift_rng.standard_normal(
            len(hidden)
        )
        return during

    def measure(self, step: int, x: Array, inputs: ParameterValues | None) -> Array | None:
        """None without sensors."""
        if (sensors := self._sensors) is None:
            return None
        noise = sensors.sigma * self._sensor_rng.standard_normal(sensors.k)
        return np.where(
            step % np.array(sensors.every) == 0,
            self._received(sensors, sensors.measure(x, self.driving, parameters=inputs)) + noise,
            np.nan,
        )

    def _received(self, sensors: Sensors, output: Array) -> Array:
        self._outputs[self._now], oldest = output, sensors.latency.max() / (sensors.model.dt or 1.0)
        times = list(self._outputs)
        for time in times[: max(bisect_right(times, self._now - oldest) - 1, 0)]:
            del self._outputs[time]
        if oldest == 0:
            return output
        outputs = np.array(list(self._outputs.values()))
        return as_received(sensors, list(self._outputs), outputs, self._now)


class ReplayedHardware(Hardware):
    def __init__(
        self, actuators: System | None, sensors: Sensors | None, command: Array, logged: Logged
    ) -> None:
        super().__init__(actuators, sensors, command, [0])
        self._logged, self._step = logged, 0

    def actuate(self, command: Array, share: float = 1.0) -> Array:
        self._step += 1
        during: Array = super().actuate(command, share) + self._logged.offsets[self._step - 1]
        return during

    def measure(self, step: int, x: Array, inputs: ParameterValues | None) -> Array | None:
        if self._sensors is None:
            return None
        driving = self.driving + self._logged.offsets[step]
        output = self._sensors.measure(x, driving, parameters=inputs)
        readings: Array = self._received(self._sensors, output) + self._logged.errors[step]
        return readings
