"""What `identify` returns."""

import warnings
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from d3roc import _checks, bound
from d3roc._checks import Array
from d3roc._figures import saved
from d3roc._files import PathLike
from d3roc._tables import Rows, format_table
from d3roc.control import Cost, Problem
from d3roc.data import Recording
from d3roc.estimation import Estimator
from d3roc.estimation.stretches import require_fit
from d3roc.identification.diagnosis import departures
from d3roc.identification.files import read_fit, write_fit
from d3roc.identification.fit_data import FitData, measured_inputs, unscored_rows
from d3roc.identification.learning.terms import LearnedTerm, draw_terms, term_rows
from d3roc.identification.misfit import missing_dynamics
from d3roc.identification.validation import Validation, validate
from d3roc.models import BlackBox, Model, Sensors
from d3roc.models.base import entries_named, with_step_parameters
from d3roc.models.correction import Correction
from d3roc.models.delays import Delays
from d3roc.models.uncertainty import ParameterUncertainty
from d3roc.noise import KLBound, NoiseModel
from d3roc.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FITTED = (
    "lags",
    "drift",
    "gains",
    "offsets",
    "delay_steps",
    "rate_limits",
    "saturation",
    "sensors",
    "measured_inputs",
    "correction",
)


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """The result of `identify`. Print it for the evidence, and call `problem` to control the plant.

    Attributes:
        parameters, errors: The unknowns and their standard errors, by name.
        model, noise, sensors: With the fitted values, among them each sensor's `latency`.
        lags, drift, gains, offsets, delay_steps: As `System` takes them. A term that did not
            lower the held-out loss is zero, or a gain of one. The delay is one number, unless the
            controls clearly differ.
        rate_limits, saturation: Likewise. Each is None if no actuator has one.
        actuator_errors: Standard errors of the lags, gains and offsets, by those names.
        ahead: How many steps ahead the dynamics were judged; None for free runs.
        held_out: Forecasts of the log's last fifth, with numbers that were fitted without it.
        conditions: The range of each control and measured input, and of each state that the motion
            depends on.
        doubt: The guesses, and draws of the parameters from their uncertainty.
        warnings: What speaks against the fit.
        notes: What it decided.
        measured_inputs: The model's parameters that were read from the log by row.
        correction: What `learn=True` has added to the model, as `System` takes it; or None.
        terms: The same for a reader, with the most helpful first.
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
    delay_steps: Delays
    actuator_errors: dict[str, Array]
    ahead: int | None
    held_out: Validation
    conditions: dict[str, tuple[float, float]]
    doubt: ParameterUncertainty
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=())
    measured_inputs: tuple[str, ...] = ()
    rate_limits: Array | None = None
    saturation: Array | None = None
    correction: Correction | None = None
    terms: tuple[LearnedTerm, ...] = ()

    @cached_property
    def system(self) -> System:
        """The plant that was fitted. Parameters that are made `varying` start from its errors."""
        known = self.model.parameter_values()
        errors = {
            entry: error
            for name, own in self.errors.items()
            for entry, error in zip(entries_named(name, known), np.ravel(own).tolist(), strict=True)
        }
        given = {name: getattr(self, name) for name in FITTED}
        given["state_ranges"] = {
            name: (low, high)
            for i, name in enumerate(self.model.state_names)
            for low, high in [self.conditions.get(name, (0, 0))]
            if low < high and i not in self.sensors.states
        }
        return System(self.model, self.noise, doubt=replace(self.doubt, errors=errors), **given)

    def problem(self, cost: Cost, *, horizon: int, **options: Any) -> Problem:
        """Returns `system.problem(cost, ...)`. The options win over the fit.

        A cost or a constraint that shares a fitted parameter with the model gets its fitted value.
        """
        return self.system.problem(cost, horizon=horizon, **options)

    def estimator(self) -> Estimator:
        """Returns a new filter for the fitted system."""
        return Estimator(self.system)

    def predict(self, recording: Recording, ahead: int | None = 10) -> Array:
        """Returns (rows, k): each row predicted from `ahead` rows before, and else NaN.

        With None, each run is predicted from its start. It warns if the log has left the fit's
        conditions.
        """
        ahead = None if ahead is None else _checks.whole(ahead, "ahead", 1)
        validation = self._validate(recording, ahead, has_bands=False)
        for note in (each for each in validation.notes if "conditions" in each):
            warnings.warn(note, stacklevel=2)
        return validation.predicted

    def validate(self, recording: Recording, ahead: int | None = 10) -> Validation:
        """Returns the predictions with their bands, and what speaks against the fit on this log.

        Raises:
            ValueError: If the recording does not fit the sensors or the model's `dt`.
        """
        ahead = None if ahead is None else _checks.whole(ahead, "ahead", 1)
        return self._validate(recording, ahead, has_bands=True)

    def _validate(self, recording: Recording, ahead: int | None, has_bands: bool) -> Validation:
        fit_data, system = self._prepare(recording)
        states = fit_data.smooth(system.native)[0]
        misfit = missing_dynamics(fit_data, system) if has_bands else None
        # The smoothed start would give away the first rows, but a free run has no other.
        if ahead is None and np.isfinite(states).all():
            fit_data = replace(fit_data, states=states, start_deviation=np.zeros(self.model.n))
        notes = [
            departures(
                self.conditions,
                self.model,
                states,
                fit_data.controls,
                measured_inputs(self.model, recording),
            ),
            misfit,
        ]
        draws = [
            system.replace(
                model=system.model.with_parameters(dict(zip(self.doubt.guesses, each, strict=True)))
            ).native
            for each in self.doubt.draws
            if self.doubt.guesses and has_bands
        ]
        found = validate(fit_data, system.native, self.sensors, ahead, draws)
        if (count := np.isinf(found.deviations).any(axis=1).sum()) > 0:
            notes.append(
                f"The filter diverges on this log, and {count} rows have no finite prediction. "
                "Check the log's units, and that it stays where the model is defined."
            )
        return replace(found, notes=tuple(filter(None, notes)))

    def log_likelihood(self, recording: Recording) -> float:
        """Returns its mean over the rows, in nats. Each stretch's first readings are left out.

        It is minus infinity if the filter diverges.
        """
        fit_data, system = self._prepare(recording)
        ungated = system.replace(sensors=self.sensors.replace(gate=None))
        errors, deviations = fit_data.predict([ungated.native])[0][:, fit_data.counts]
        if not errors.size:
            raise ValueError("recording is too short: the filter needs its first readings to start")
        with np.errstate(all="ignore"):
            losses = (errors / deviations) ** 2 / 2 + np.log(deviations * np.sqrt(2 * np.pi))
        losses[~np.isfinite(losses)] = np.inf
        return -float(losses.sum() / fit_data.counts.any(axis=1).sum())

    def kl_bound(self, recording: Recording, *, horizon: int, **options: Any) -> KLBound:
        """Returns `d3roc.kl_bound` for the filter's innovations. Give it held-out runs."""
        return bound.kl_bound(recording, self.system, horizon=horizon, **options)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Returns the figure of `held_out`. For another log, plot what `validate` returns."""
        return self.held_out.plot(path)

    def plot_terms(self, path: PathLike | None = None) -> "Figure":
        """Draws each learned term over the values that the log asks for.

        Returns:
            The figure, which is also saved if `path` is given.

        Raises:
            ValueError: If the fit has no terms.
        """
        if not self.terms:
            raise ValueError("this fit has no learned terms: see `identify(learn=True)`")
        return saved(draw_terms(self.terms), path)

    def save(self, path: PathLike) -> None:
        """Writes it atomically, for `load_identification`.

        Raises:
            ValueError: If the model is a `CallbackModel`, which is Python code.
        """
        rest = {each.name: getattr(self, each.name) for each in fields(self)}
        write_fit(path, self.system, rest)

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name} = {np.round(value, 6)}" for name, value in self.parameters.items()
        )
        return f"<Identification: {values or 'no unknowns'}; {len(self.warnings)} warning(s)>"

    def __str__(self) -> str:
        tables = [
            parameter_rows(self),
            actuator_rows(self),
            term_rows(self.terms),
            noise_rows(self),
        ]
        parts = ["\n".join(format_table(rows)) for rows in tables if len(rows) > 1]
        parts.append(f"On the last fifth of the rows, fitted without them:\n{self.held_out}")
        lines = [
            *(f"Warning: {each}" for each in self.warnings),
            *(f"- {each}" for each in self.notes),
        ]
        return "\n\n".join([*parts, "\n".join(lines)])

    @cached_property
    def _acting(self) -> System:
        """For controls that have the delay in them already."""
        return self.system.replace(delay_steps=0)

    def _prepare(self, recording: Recording) -> tuple[FitData, System]:
        require_fit(recording, self.sensors)
        system, logged = self._acting, measured_inputs(self.model, recording)
        if (model := with_step_parameters(system.model, logged)) is not system.model:
            system = system.replace(model=model)
        fit_data = FitData(recording, model, self.delay_steps)
        return fit_data.with_latency(unscored_rows(self.sensors)), system


def parameter_rows(fit: Identification) -> Rows:
    """The entries of a `BlackBox` mean nothing, so its modes take their place."""
    if isinstance(fit.model, BlackBox) or fit.model.hidden_states:
        return _mode_rows(fit.model)
    values = fit.model.parameter_values()
    errors = np.hstack([[], *(np.ravel(each) for each in fit.errors.values())])
    rows = [
        [name, f"{guess:.4g}", _with_error(values[name], error)]
        for (name, guess), error in zip(fit.doubt.guesses.items(), errors, strict=True)
    ]
    return [["parameter", "guess", "fitted ± standard error"], *rows]


def _mode_rows(model: Model) -> Rows:
    a = np.reshape(list(model.parameter_values().values())[: model.n**2], (model.n, model.n))
    poles, dt = np.linalg.eigvals(a).astype(complex), model.dt or 1.0
    rows = [["pole", "time constant (s)", "period (s)"]]
    for pole in sorted(poles[poles.imag >= 0].tolist(), key=abs, reverse=True):
        rate, turn = -np.log(abs(pole) + 1e-300) / dt, abs(np.angle(pole)) / dt
        rows.append(
            [
                f"{pole.real:.4f}" + f" ± {pole.imag:.4f}i" * (pole.imag > 0),
                f"{1 / rate:.3g}" if abs(rate * dt) > 1e-4 else "an integrator",
                f"{2 * np.pi / turn:.3g}" if turn else "-",
            ]
        )
    return rows


def actuator_rows(fit: Identification) -> Rows:
    """A delay and the limits have a column only if some control has one."""
    m, columns = fit.model.m, {"control": list(fit.model.control_names)}
    if np.any(fit.delay_steps):
        columns["delay (steps)"] = [str(each) for each in np.broadcast_to(fit.delay_steps, m)]
    for heading, part, none in [
        ("lag (s)", "lags", 0),
        ("gain", "gains", 1),
        ("offset", "offsets", 0),
    ]:
        terms = zip(getattr(fit, part), fit.actuator_errors[part], strict=True)
        columns[heading] = [_with_error(*term) if term != (none, 0) else "-" for term in terms]
    columns["drift in a step"] = [f"{each:.2g}" for each in fit.drift]
    if fit.rate_limits is not None:
        columns["rate limit (a second)"] = [_limit(each) for each in fit.rate_limits]
    if fit.saturation is not None:
        columns["least"], columns["most"] = ([*map(_limit, side)] for side in fit.saturation)
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def noise_rows(fit: Identification) -> Rows:
    model, noise, sensors = fit.model, fit.noise, fit.sensors
    rows = [["noise", "σ", "memory", "latency (s)"]]
    for name, sigma, age in zip(sensors.names, sensors.sigma, sensors.latency, strict=True):
        rows.append([f"sensor {name}", f"{sigma:.3g}", "", f"{age:.3g}" if age else "-"])
    names = model.state_names if model.noise_frame == "world" else range(noise.size)
    sizes = np.sqrt(np.reshape(noise.native.mixing, (noise.size, -1)).diagonal())
    for own, size, rho, kappa, inputs in zip(
        names, sizes, noise.rho, noise.kappa, noise.inputs, strict=True
    ):
        memory = f"ρ {rho:.3f}, κ {kappa:.2g}" if kappa else ""
        rows.append([f"process {own}", f"{size:.3g}" + ", varying" * bool(inputs), memory, ""])
    return rows if sensors.latency.any() else [row[:-1] for row in rows]


def _with_error(value: float, error: float) -> str:
    return f"{value:.4g}" + f" ± {error:.2g}" * bool(error)


def _limit(value: float) -> str:
    return f"{value:.3g}" if np.isfinite(value) else "-"


def load_identification(path: PathLike) -> Identification:
    """Opens what `Identification.save` wrote. The file is data: no code in it is run.

    Returns:
        The fit. A model that was compiled is interpreted.

    Raises:
        ValueError: If the file is damaged, or from a newer d3roc.
    """
    return Identification(**read_fit(path))
