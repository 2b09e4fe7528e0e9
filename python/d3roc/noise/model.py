"""The reference noise distribution."""

from dataclasses import fields
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc._files import PathLike, write_atomically
from d3roc.data import NoiseData
from d3roc.models import Model
from d3roc.noise.gp.basis import posterior
from d3roc.noise.record import KLBound


class NoiseModel:
    """Gaussian noise whose mean and covariance may depend on the state and the control.

    Made by `fit_noise`, `load_noise` or `StationaryNoise`. It describes w, so with a noise map it
    is in the map's coordinates. Methods take one (x, u) or a stack of them; u may be left out
    where it is no input.

    With memory, w = mean + b + e, and b becomes ρ b + κ e after each step. `covariance` is then
    that of the innovation e, and a stack of points is taken as consecutive steps.
    """

    def __init__(self, native: _core.Noise) -> None:
        self.native = _checks.instance(native, "native", _core.Noise)
        self._size = native.size
        self._labels = native.labels
        self._mixing: Array = np.reshape(native.mixing, (self._size, self._size))
        self._factor: Array = np.reshape(native.mixing_factor, self._mixing.shape)
        self._inputs = tuple(tuple(channel.inputs) for channel in native.channels)
        self._memory: Array = np.array([channel.memory for channel in native.channels]).T

    @property
    def size(self) -> int:
        """The number of noise components."""
        return self._size

    @property
    def inputs(self) -> tuple[tuple[int, ...], ...]:
        """For each component, the positions in (x, u) that it depends on."""
        return self._inputs

    @property
    def has_mean(self) -> bool:
        """Whether it has a bias."""
        return self.native.has_mean

    @property
    def has_memory(self) -> bool:
        """Whether any component persists from step to step."""
        return self.native.has_memory

    @property
    def rho(self) -> Array:
        """For each component, the share of its disturbance b that is left after a step."""
        return np.array(self._memory[0])

    @property
    def kappa(self) -> Array:
        """For each component, the share of an innovation that joins b. Zero is white noise."""
        return np.array(self._memory[1])

    def mean(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> Array:
        """Returns the learned bias, which is zero unless it was fitted with `mean=True`."""
        return self._moments(self._join(x, u))[0]

    def covariance(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> Array:
        """Returns the covariance (c, c) of w at a point, or one for each of a stack of points."""
        scale = self._moments(self._join(x, u))[1]
        return self._mixing * (scale[..., :, None] * scale[..., None, :])

    def sample(
        self,
        x: ArrayLike | None = None,
        u: ArrayLike | None = None,
        rng: np.random.Generator | int | None = None,
    ) -> Array:
        """Returns one draw of w at each point. With memory they form one run, in that order."""
        return self.draw(x, u, np.random.default_rng(rng), None)[0]

    def variance_band(
        self, x: ArrayLike, u: ArrayLike | None = None, *, confidence: float = 0.95
    ) -> tuple[Array, Array]:
        """Returns the GP's lower and upper confidence limits for each component's variance."""
        width = NormalDist().inv_cdf(0.5 + _checks.probability(confidence, "confidence") / 2)
        points = self._join(x, u)
        variance = self._moments(points)[1] ** 2 * np.diag(self._mixing)
        lower, upper = variance.copy(), variance.copy()
        for j, channel in enumerate(self.native.channels):
            level, uncertainty = posterior(channel, points)
            reach = width * np.sqrt(uncertainty)
            for limit, shift in [(lower, -reach), (upper, reach)]:
                if channel.is_log:
                    limit[..., j] += np.exp(level + shift) - np.exp(level + uncertainty / 2)
                else:
                    limit[..., j] += shift
        return np.maximum(lower, 0), upper

    def standardize(self, data: NoiseData) -> Array:
        """Returns the residuals, transformed to be standard normal if this model is right.

        With memory, each is taken given the earlier ones of its run, as in `log_likelihood`.
        """
        return self._whiten(data)[0].reshape(data.residuals.shape)

    def log_likelihood(self, data: NoiseData) -> float:
        """Returns its mean over the transitions, in nats."""
        white, log_scale = self._whiten(_checks.instance(data, "data", NoiseData))
        return float(-0.5 * self.size * (np.mean(white**2) + np.log(2 * np.pi)) - log_scale)

    def save(self, path: PathLike, *, bound: KLBound | None = None) -> None:
        """Writes the model, and optionally its bound, atomically."""
        native = None
        if bound is not None:
            _checks.instance(bound, "bound", KLBound)
            parts = {field.name: getattr(bound, field.name) for field in fields(bound)}
            head = parts.pop("value"), parts.pop("horizon"), parts.pop("method")
            native = _core.KlBound(*head, {k: v for k, v in parts.items() if v is not None})
        write_atomically(path, self.native.encode(native))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self.native.encode(None),)

    def __repr__(self) -> str:
        names = self._labels.names
        used = sorted({i for inputs in self.inputs for i in inputs})
        inputs = ", ".join(names[i] if names else str(i) for i in used)
        kind = f"depends on {inputs}" if used else "stationary"
        mean = ", with a mean" if self.has_mean else ""
        memory = ", with memory" if self.has_memory else ""
        return f"<{type(self).__name__}: {self.size} components, {kind}{mean}{memory}>"

    def _join(self, x: ArrayLike | None, u: ArrayLike | None) -> Array:
        labels = self._labels
        if x is None:
            if any(self.inputs):
                raise ValueError("this noise depends on the state or the control, so x is needed")
            return np.zeros(1)
        if not labels.states:
            return np.atleast_1d(_checks.real_array(x, "x"))
        states = _checks.rows(x, "x", labels.states)
        if u is None or not labels.controls:
            return states
        controls = np.atleast_1d(_checks.real_array(u, "u"))
        controls = _checks.shaped(controls, "u", (*states.shape[:-1], labels.controls))
        return np.concatenate([states, controls], axis=-1)

    def _moments(self, points: Array) -> tuple[Array, Array]:
        """The mean, and the scale that multiplies the mixing matrix on both sides."""
        mean, variance = self.native.evaluate(points.reshape(-1, points.shape[-1]))
        shape = (*points.shape[:-1], self.size)
        return mean.reshape(shape), np.sqrt(variance).reshape(shape)

    def draw(
        self,
        x: ArrayLike | None,
        u: ArrayLike | None,
        rng: np.random.Generator,
        disturbance: Array | None,
    ) -> tuple[Array, Array | None]:
        """Returns draws of w, and the disturbance after them. A missing first one is drawn too."""
        mean, scale = self._moments(self._join(x, u))
        innovations = scale * (rng.standard_normal(mean.shape) @ self._factor.T)
        if not self.has_memory:
            return mean + innovations, None
        rho, kappa = self._memory
        steps = innovations.reshape(-1, self.size)
        if disturbance is None:
            gain = kappa * scale.reshape(-1, self.size)[0]
            settled = self._mixing * np.outer(gain, gain) / (1 - np.outer(rho, rho))
            disturbance = rng.multivariate_normal(
                np.zeros(self.size), settled, method="eigh", check_valid="ignore"
            )
        noise = np.empty_like(steps)
        for t, innovation in enumerate(steps):
            noise[t], disturbance = disturbance + innovation, rho * disturbance + kappa * innovation
        return mean + noise.reshape(mean.shape), disturbance

    def innovations(self, data: NoiseData) -> tuple[Array, Array, float]:
        """Returns the prediction errors (k, repeats, c), and their standard deviations (k, c).

        Early in a run the disturbance is still uncertain, and the innovations are scaled down for
        it. The last result is the mean logarithm of that scaling.
        """
        mean, scale = self._moments(self._join(data.states, data.controls))
        scale *= np.sqrt(np.diag(self._mixing))
        errors, log_spread = data.stacked - mean[:, None], 0.0
        for j in np.flatnonzero(self._memory[1]):
            errors[:, :, j], total = _core.innovations(
                errors[:, :, j], scale[:, j], data.follows, *self._memory[:, j]
            )
            log_spread += total / len(data)
        return errors, scale, log_spread

    def _whiten(self, data: NoiseData) -> tuple[Array, float]:
        """Residuals as (k, repeats, c), standardised, and the mean log-determinant of that map."""
        if (size := data.residuals.shape[-1]) != self.size:
            raise ValueError(f"data has {size} noise components, not {self.size}")
        if data.model is not None:
            self.check_model(data.model)
        deviation = np.sqrt(np.diag(self._mixing))
        spectrum, axes = np.zeros(1), np.zeros(1)
        if deviation.all():
            spectrum, axes = np.linalg.eigh(self._mixing / np.outer(deviation, deviation))
        if spectrum[0] < 1e-12:
            raise ValueError(
                "noise has a singular covariance, so it has no density to compare with"
            )
        errors, scale, log_spread = self.innovations(data)
        scaled = errors / scale[:, None]
        log_scale = log_spread + np.log(scale).sum(axis=1).mean() + np.log(spectrum).sum() / 2
        white = scaled.reshape(-1, self.size) @ (axes / np.sqrt(spectrum) @ axes.T)
        return white.reshape(scaled.shape), float(log_scale)

    def check_model(self, model: Model) -> None:
        """Raises ValueError if this noise was learned in another frame or for another step."""
        labels = self._labels
        if labels.frame and labels.frame != model.noise_frame:
            raise ValueError(
                f"noise was learned in the {labels.frame} frame, but the model's noise_frame is "
                f"{model.noise_frame}"
            )
        if labels.dt and model.dt and not np.isclose(labels.dt, model.dt, rtol=1e-6, atol=0):
            raise ValueError(
                f"noise was learned for steps of {labels.dt:g} s, but the model's dt is "
                f"{model.dt:g} s: read the logs again with this model"
            )


class StationaryNoise(NoiseModel):
    """Noise of a given covariance `W`, a diagonal or a matrix, which may be singular.

    `rho` and `kappa` give it memory, as `NoiseModel` describes. Each is one number, or one for each
    component.

    Raises:
        ValueError: If W is not symmetric and positive semi-definite, or a size does not fit.
    """

    def __init__(
        self,
        W: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        rho: ArrayLike = 0.0,
        kappa: ArrayLike = 0.0,
    ) -> None:
        matrix = _checks.square(W, "W")
        size, labels = len(matrix), _core.NoiseLabels(0, 0, [], "", 0.0)
        bias = [] if mean is None else _checks.shaped(mean, "mean", (size,)).tolist()
        native = _core.Noise.stationary(size, matrix.ravel().tolist(), bias, labels)
        rho, kappa = (
            np.broadcast_to(_checks.shaped(value, name, (size,), ()), size)
            for name, value in [("rho", rho), ("kappa", kappa)]
        )
        if rho.any() or kappa.any():
            channels = [
                each.with_memory(rho[j], kappa[j]) for j, each in enumerate(native.channels)
            ]
            native = _core.Noise(channels, native.mixing, labels)
        super().__init__(native)


def labels_for(model: Model) -> _core.NoiseLabels:
    names = model.state_names + model.control_names
    return _core.NoiseLabels(model.n, model.m, names, model.noise_frame, model.dt or 0.0)


def wrap_native(native: _core.Noise) -> NoiseModel:
    noise = NoiseModel(native)
    if not any(noise.inputs):
        noise.__class__ = StationaryNoise
    return noise


def _from_bytes(contents: bytes) -> NoiseModel:
    return wrap_native(_core.decode_noise(contents)[0])
