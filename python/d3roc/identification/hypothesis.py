"""One guess at all that a filter needs, as plain numbers from which the core's is quickly made."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from d3roc import _core
from d3roc._checks import Array
from d3roc.models import Model, Sensors
from d3roc.noise.gp.basis import constant_process


@dataclass(frozen=True, eq=False)
class Basis:
    """Bumps over some states and controls, whose weights add to a log variance."""

    inputs: tuple[int, ...]
    periodic: list[bool]
    lengths: Array
    centers: Array  # (count, inputs)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    sensors: Sensors  # with the model; their sigma is not used
    constants: Array
    sigma: Array
    variances: Array
    correlation: Array
    rho: Array
    kappa: Array
    lags: Array  # in steps
    gains: Array
    offsets: Array
    drift: Array
    latency: Array  # in steps
    rate_limits: Array  # in a step
    saturation: Array  # (2, m)
    basis: Basis | None = None
    weights: Array | None = None  # (components, bumps)
    correction: _core.Correction | None = None

    def model(self) -> _core.Model:
        return self.sensors.model.native_with(self.constants)

    def python_model(self) -> Model:
        guessed = self.sensors.model
        return guessed.with_parameters(
            dict(zip(guessed.parameter_values(), self.constants, strict=True))
        )

    def noise(self, labels: _core.NoiseLabels | None = None) -> _core.Noise:
        channels = [
            self._channel(j).with_memory(rho, kappa) if kappa else self._channel(j)
            for j, (rho, kappa) in enumerate(
                zip(self.rho.tolist(), self.kappa.tolist(), strict=True)
            )
        ]
        mixing = self.correlation * np.sqrt(self.variances[:, None] * self.variances)
        return _core.Noise(
            channels, mixing.ravel().tolist(), labels or _core.NoiseLabels(0, 0, [], "", 0.0)
        )

    def native(self, gate: float = math.inf) -> _core.System:
        actuators = _core.Actuators(
            *(part.tolist() for part in (self.lags, self.drift, self.gains, self.offsets))
        )
        system = _core.System(self.model(), self.noise()).with_actuators(actuators)
        if self.correction is not None:
            system = system.with_correction(self.correction)
        rates, (low, high) = self.rate_limits.tolist(), self.saturation.tolist()
        if min(rates) < math.inf:
            system = system.with_rate_limits(rates)
        if max(low) > -math.inf or min(high) < math.inf:
            system = system.with_saturation(low, high)
        system = system.with_sensors(self.sensors.native_with(self.sigma, gate))
        latency = self.latency.tolist()
        return system.with_latency(latency, []) if any(latency) else system

    def _channel(self, j: int) -> _core.NoiseChannel:
        if self.basis is None or self.weights is None or not self.weights[j].any():
            return _white_channel()
        basis = self.basis
        spread = _core.GaussianProcess(
            0.0, 0.0, basis.lengths, basis.centers.T, self.weights[j], np.empty(0)
        )
        return _core.NoiseChannel(basis.inputs, basis.periodic, True, 0.0, spread, None)


@cache
def _white_channel() -> _core.NoiseChannel:
    return _core.NoiseChannel([], [], False, 0.0, constant_process(1.0), None)
