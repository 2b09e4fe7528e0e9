"""What `identify` returns."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from d3roc import _checks, bound
from d3roc._checks import Array
from d3roc._files import PathLike
from d3roc._tables import format_table
from d3roc.control import Cost, Problem, QuadraticCost
from d3roc.data import Recording
from d3roc.estimation import Estimator
from d3roc.estimation.stretches import require_fit
from d3roc.estimation.varying import resolve
from d3roc.identification.diagnosis import departures, find_echo
from d3roc.identification.evidence import Evidence
from d3roc.identification.files import read_fit, write_fit
from d3roc.identification.validation import Validation, validate
from d3roc.models import Model, Sensors
from d3roc.models.base import entries_named
from d3roc.models.doubt import Doubt
from d3roc.noise import KLBound, NoiseModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FITTED = ("lags", "drift", "gains", "offsets", "delay_steps", "sensors", "doubt")


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """A fitted robot. Print it for the evidence, and call `problem` to control it.

    Attributes:
        parameters, errors: The unknowns and their standard errors, by name.
        model, noise, sensors: With the fitted values.
        lags, drift, gains, offsets, delay_steps: As `Problem` takes them. A term that did not pay
            is zero, or a gain of one.
        actuator_errors: Standard errors of the lags, gains and offsets, by those names.
        ahead: How many steps ahead the dynamics were judged; None for free runs.
        held_out: Forecasts of the log's last fifth, with numbers that were fitted without it.
        conditions: The range of each control, and of each state that the motion depends on.
        warnings: What speaks against the fit.
        notes: What it decided.
    """

    parameters: dict[str, Any]
    errors: dict[str, Any]
    model: Model
    noise: NoiseModel
    sensors: Sensors
    lags: Array
    drift: Array
    gains: Array
    offsets: Array
    delay_steps: int
    actuator_errors: dict[str, Array]
    ahead: int | None
    held_out: Validation
    conditions: dict[str, tuple[float, float]]
    doubt: Doubt
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=())

    def problem(self, cost: Cost, *, horizon: int, **options: Any) -> Problem:
        """A `Problem` for this robot. `options` are that class's, and win over the fit.

        Parameters that are `varying` start from the fit's values and errors.
        """
        given = {name: getattr(self, name) for name in ("model", "noise", *FITTED)} | options
        known = self.model.parameter_values()
        errors = {
            entry: error
            for name, own in self.errors.items()
            for entry, error in zip(entries_named(name, known), np.ravel(own).tolist(), strict=True)
        }
        given["varying"] = resolve(given.get("varying"), given["model"], errors)
        return Problem(cost=cost, horizon=horizon, **given)

    def estimator(self) -> Estimator:
        return Estimator(self._robot)

    def predict(self, recording: Recording, ahead: int | None = 10) -> Array:
        """(rows, k): each row foretold from `ahead` rows before, and else NaN.

        With None, each run is foretold from its start. It warns if the log has left the fit's
        conditions.
        """
        validation = self.validate(recording, ahead)
        for note in (each for each in validation.notes if "conditions" in each):
            warnings.warn(note, stacklevel=2)
        return validation.predicted

    def validate(self, recording: Recording, ahead: int | None = 10) -> Validation:
        """The predictions with their bands, and what speaks against the fit on this log."""
        evidence = self._evidence(recording)
        ahead = None if ahead is None else _checks.whole(ahead, "ahead", 1)
        states, whitened, _ = evidence.smooth(self._acting.native)
        # The smoothed start would give away the first rows, but a free run has no other.
        if ahead is None and np.isfinite(states).all():
            evidence = replace(evidence, states=states, leeway=np.zeros(self.model.n))
        echo = find_echo(whitened, evidence.controls, recording.follows, self.sensors)
        notes = [
            departures(self.conditions, self.model, states, evidence.controls),
            str(echo) * echo.matters,
        ]
        found = validate(evidence, self._acting.native, self.sensors, ahead)
        return replace(found, notes=tuple(filter(None, notes)))

    def log_likelihood(self, recording: Recording) -> float:
        """The mean over the rows, in nats. Each stretch's first readings are left out."""
        evidence = self._evidence(recording)
        ungated = self._acting.replace(sensors=self.sensors.replace(gate=None))
        errors, deviations = evidence.foretell([ungated.native])[0][:, evidence.counts]
        if not errors.size:
            raise ValueError("recording is too short: the filter needs its first readings to start")
        losses = (errors / deviations) ** 2 / 2 + np.log(deviations * np.sqrt(2 * np.pi))
        return -float(np.nansum(losses) / evidence.counts.any(axis=1).sum())

    def kl_bound(self, recording: Recording, *, horizon: int, **options: Any) -> KLBound:
        """`d3roc.kl_bound` on the filter's innovations. Give it runs that were not fitted."""
        return bound.kl_bound(recording, self._robot, horizon=horizon, **options)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """That of `held_out`. For another log, plot what `validate` returns."""
        return self.held_out.plot(path)

    def save(self, path: PathLike) -> None:
        """Writes it atomically, for `load_identification`."""
        rest = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        write_fit(path, self._robot, rest)

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name} = {np.round(value, 6)}" for name, value in self.parameters.items()
        )
        return f"<Identification: {values or 'no unknowns'}; {len(self.warnings)} warning(s)>"

    def __str__(self) -> str:
        tables = [self._parameter_rows(), self._actuator_rows(), self._noise_rows()]
        parts = ["\n".join(format_table(rows)) for rows in tables if len(rows) > 1]
        parts.append(f"On the last fifth of the rows, fitted without them:\n{self.held_out}")
        lines = [
            *(f"Warning: {each}" for each in self.warnings),
            *(f"- {each}" for each in self.notes),
        ]
        return "\n\n".join([*parts, "\n".join(lines)])

    def _parameter_rows(self) -> list[list[str]]:
        values = self.model.parameter_values()
        errors = np.hstack([[], *(np.ravel(each) for each in self.errors.values())])
        rows = [
            [name, f"{guess:.4g}", _with_error(values[name], error)]
            for (name, guess), error in zip(self.doubt.guesses.items(), errors, strict=True)
        ]
        return [["parameter", "guess", "fitted ± standard error"], *rows]

    def _actuator_rows(self) -> list[list[str]]:
        rows = [["control", "lag (s)", "gain", "offset", "drift in a step"]]
        for j, name in enumerate(self.model.control_names):
            terms = [
                (getattr(self, part)[j], self.actuator_errors[part][j])
                for part in ("lags", "gains", "offsets")
            ]
            rows.append(
                [
                    name,
                    *(
                        _with_error(*term) if term != (none, 0) else "-"
                        for term, none in zip(terms, (0, 1, 0), strict=True)
                    ),
                    f"{self.drift[j]:.2g}",
                ]
            )
        return rows

    def _noise_rows(self) -> list[list[str]]:
        model, noise = self.model, self.noise
        rows = [
            [f"sensor {name}", f"{sigma:.3g}", ""]
            for name, sigma in zip(self.sensors.names, self.sensors.sigma, strict=True)
        ]
        names = model.state_names if model.noise_frame == "world" else range(noise.size)
        sizes = np.sqrt(np.reshape(noise.native.mixing, (noise.size, -1)).diagonal())
        for name, size, rho, kappa, inputs in zip(
            names, sizes, noise.rho, noise.kappa, noise.inputs, strict=True
        ):
            memory = f"ρ {rho:.3f}, κ {kappa:.2g}" if kappa else ""
            rows.append([f"process {name}", f"{size:.3g}" + ", varying" * bool(inputs), memory])
        return [["noise", "σ", "memory"], *rows]

    @cached_property
    def _robot(self) -> Problem:
        cost = QuadraticCost(np.zeros(self.model.n), np.ones(self.model.m))
        return self.problem(cost, horizon=self.delay_steps + 10)

    @cached_property
    def _acting(self) -> Problem:
        """For controls that have the delay in them already."""
        return self._robot.replace(delay_steps=0)

    def _evidence(self, recording: Recording) -> Evidence:
        require_fit(recording, self.sensors)
        return Evidence(recording, self.model, self.delay_steps)


def _with_error(value: float, error: float) -> str:
    return f"{value:.4g}" + f" ± {error:.2g}" * bool(error)


def load_identification(path: PathLike) -> Identification:
    """Opens what `Identification.save` wrote. A damaged or newer file raises ValueError.

    The file is data: no code in it is run. A model that was compiled is interpreted.
    """
    return Identification(**read_fit(path))
