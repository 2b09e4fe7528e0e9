"""The sizes of things, from the logs alone, so that no step of the fit depends on units."""

from dataclasses import dataclass, replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Hypothesis
from d3roc.models import Sensors

# Steps within which a push is expected to show in the readings, and where that is tried.
RESPONSE_STEPS, POINTS = 10, 12
# A stretch's start may be off by this many of the least changes that the sensors show.
START_DEVIATION = 30
# A state that keeps less of itself over a step is quick.
QUICK = 0.75


@dataclass(frozen=True)
class Scales:
    readings: Array  # at most their noise
    noise: Array  # of each component: what moves a reading by that much
    controls: Array
    is_quiet: Flags  # components that get no noise
    command_range: Array  # (2, m)


def robust_deviation(values: Array) -> float:
    """A standard deviation about zero, which a few outliers do not change."""
    return float(np.quantile(np.abs(values), 0.9)) / 1.645


def measure(fit_data: FitData, sensors: Sensors) -> tuple[Scales, FitData, Hypothesis]:
    """Also the fit_data with starts, and a first hypothesis: no actuators, and white noise."""
    model, c = sensors.model, sensors.model.noise_size
    readings, spread = _roughness(fit_data, sensors), fit_data.controls.std(axis=0)
    # A constant command has a spread of its rounding, or of the last digit that was logged.
    level = np.abs(fit_data.controls).max(axis=0)
    controls = np.where(spread > 1e-4 * level, spread, np.maximum(level, 1))
    constants, none = np.array(model.native.all_parameters.values), np.zeros(model.m)
    sigma = np.where(np.isnan(sensors.sigma), 0.5 * readings, sensors.sigma)
    variances = np.full(c, np.median(readings) ** 2)
    first = Hypothesis(
        sensors,
        constants,
        sigma,
        variances,
        np.eye(c),
        np.zeros(c),
        np.zeros(c),
        none,
        none + 1,
        none,
        none,
        sensors.latency / (model.dt or 1.0),
        none + np.inf,
        np.array([none - np.inf, none + np.inf]),
    )
    for _ in range(2):
        fit_data = replace(fit_data, start_deviation=None).restarted(first.native())
        if fit_data.states is None:
            raise ValueError(
                "the model is not finite along these logs: check its guesses, the columns' units, "
                "and whether its integrator needs substeps"
            )
        states, noise = _least_visible(fit_data, sensors, readings)
        first = replace(first, variances=noise**2)
    is_quiet = _quiet_components(fit_data, sensors)
    first = replace(first, variances=first.variances * ~is_quiet)
    return (
        Scales(readings, noise, controls, is_quiet, np.quantile(fit_data.controls, [0, 1], axis=0)),
        replace(fit_data, start_deviation=START_DEVIATION * states),
        first,
    )


def _roughness(fit_data: FitData, sensors: Sensors) -> Array:
    sizes = []
    for j in range(sensors.k):
        columns = [each.measurements[:, j] for each in fit_data.stretches]
        steps = [np.diff(column[~np.isnan(column)]) for column in columns]
        if j in sensors.angles:
            steps = [np.angle(np.exp(1j * each)) for each in steps]
        bends = np.concatenate([np.diff(each) for each in steps]) / np.sqrt(6)
        # A coarse sensor seldom bends, and an exact one on a ramp never does.
        floor = 1e-4 * np.abs(np.concatenate(steps)).mean()
        sizes.append(
            max(
                robust_deviation(bends),
                np.abs(bends).mean() / 3,
                floor,
                np.nan_to_num(sensors.sigma[j]),
            )
            or 1e-6
        )
    return np.array(sizes)


def _least_visible(fit_data: FitData, sensors: Sensors, readings: Array) -> tuple[Array, Array]:
    """For each state and each noise component, the push that some reading soon shows."""
    model = sensors.model
    x, u = _points(fit_data)
    pushes = np.concatenate(
        [
            np.broadcast_to(np.eye(model.n), (POINTS, model.n, model.n)),
            model.noise_map(x, u).swapaxes(1, 2),
        ],
        axis=1,
    )
    pushes = pushes.reshape(-1, model.n)
    x, u = (np.repeat(each, model.n + model.noise_size, axis=0) for each in (x, u))
    after, expected, shown = model.step(x, u), sensors.measure(x, u), np.zeros(len(x))
    # About fixed points, since an unstable model would leave the logs.
    for _ in range(RESPONSE_STEPS + model.n * (not sensors.states)):
        size = (
            1e-6
            * (1 + np.abs(x).max()) ** 0.5
            / np.maximum(np.abs(pushes).max(axis=1, keepdims=True), 1e-100)
        )
        moved = x + size * pushes
        response = sensors.difference(sensors.measure(moved, u), expected) / size / readings
        shown = np.fmax(shown, np.abs(response).max(axis=1))
        pushes = np.nan_to_num(model.difference(model.step(moved, u), after) / size).clip(
            -1e30, 1e30
        )
    visibility = np.quantile(shown.reshape(POINTS, -1), 0.75, axis=0)
    least = 1 / np.where(visibility > 1e-6 * visibility.max(), visibility, 1 / np.median(readings))
    return least[: model.n], least[model.n :]


def _quiet_components(fit_data: FitData, sensors: Sensors) -> Flags:
    """Those that move only an unread state that quickly follows the commands, such as a servo.

    Noise on the states that it drives does nearly as well. Noise on itself lets the filter explain
    anything by it, far outside the range for which the model was written.
    """
    model, (x, u) = sensors.model, _points(fit_data)
    slopes, is_read = np.zeros((model.n, model.n)), np.zeros(model.n, dtype=bool)
    for i in range(model.n):
        size = 1e-5 * (1 + np.abs(x[:, i]).max())
        moved = x + size * np.eye(model.n)[i]
        slopes[:, i] = (
            np.abs(model.difference(model.step(moved, u), model.step(x, u))).max(axis=0) / size
        )
        is_read[i] = (sensors.measure(moved, u) != sensors.measure(x, u)).any()
    is_servo = (
        ~is_read & (np.diag(slopes) < QUICK) & ((slopes > 0).sum(axis=1) <= (np.diag(slopes) > 0))
    )
    is_quiet = np.asarray(~model.noise_map(x, u)[:, ~is_servo].any(axis=(0, 1)))
    return is_quiet & ~is_quiet.all()


def _points(fit_data: FitData) -> tuple[Array, Array]:
    assert fit_data.states is not None
    rows = np.linspace(0, len(fit_data) - 1, POINTS + 2, dtype=int)[1:-1]
    return fit_data.states[rows], fit_data.controls[rows]
