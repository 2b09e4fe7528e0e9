"""The sizes of things, from the logs alone, so that no step of the fit depends on units."""

from dataclasses import dataclass, replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.evidence import Evidence
from d3roc.identification.hypothesis import Hypothesis
from d3roc.models import Sensors

# Steps within which a push is expected to show in the readings, and where that is tried.
RESPONSE_STEPS, POINTS = 10, 12
# A stretch's start may be off by this many of the least changes that the sensors show.
LEEWAY = 30
# A state that keeps less of itself over a step is quick.
QUICK = 0.75


@dataclass(frozen=True)
class Scales:
    readings: Array  # at most their noise
    noise: Array  # of each component: what moves a reading by that much
    controls: Array
    is_quiet: Flags  # components that get no noise


def usual_size(values: Array) -> float:
    """A standard deviation about zero, which a few wild values do not change."""
    return float(np.quantile(np.abs(values), 0.9)) / 1.645


def measure(evidence: Evidence, sensors: Sensors) -> tuple[Scales, Evidence, Hypothesis]:
    """Also the evidence with starts, and a first hypothesis: no actuators, and white noise."""
    model, c = sensors.model, sensors.model.noise_size
    readings, spread = _roughness(evidence, sensors), evidence.controls.std(axis=0)
    # A constant command has a spread of its rounding, or of the last digit that was logged.
    level = np.abs(evidence.controls).max(axis=0)
    controls = np.where(spread > 1e-4 * level, spread, np.maximum(level, 1))
    constants, none = np.array(model.native.constants.values), np.zeros(model.m)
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
    )
    for _ in range(2):
        evidence = replace(evidence, leeway=None).restarted(first.native())
        if evidence.states is None:
            raise ValueError(
                "the model is not finite along these logs: check its guesses, the columns' units, "
                "and whether its integrator needs substeps"
            )
        states, noise = _least_visible(evidence, sensors, readings)
        first = replace(first, variances=noise**2)
    is_quiet = _quiet_components(evidence, sensors)
    first = replace(first, variances=first.variances * ~is_quiet)
    return (
        Scales(readings, noise, controls, is_quiet),
        replace(evidence, leeway=LEEWAY * states),
        first,
    )


def _roughness(evidence: Evidence, sensors: Sensors) -> Array:
    sizes = []
    for j in range(sensors.k):
        columns = [each.measurements[:, j] for each in evidence.stretches]
        steps = [np.diff(column[~np.isnan(column)]) for column in columns]
        if j in sensors.angles:
            steps = [np.angle(np.exp(1j * each)) for each in steps]
        bends = np.concatenate([np.diff(each) for each in steps]) / np.sqrt(6)
        # A coarse sensor seldom bends, and an exact one on a ramp never does.
        floor = 1e-4 * np.abs(np.concatenate(steps)).mean()
        sizes.append(
            max(usual_size(bends), np.abs(bends).mean() / 3, floor, np.nan_to_num(sensors.sigma[j]))
            or 1e-6
        )
    return np.array(sizes)


def _least_visible(evidence: Evidence, sensors: Sensors, readings: Array) -> tuple[Array, Array]:
    """For each state and each noise component, the push that some reading soon shows."""
    model = sensors.model
    x, u = _points(evidence)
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


def _quiet_components(evidence: Evidence, sensors: Sensors) -> Flags:
    """Those that move only an unread state that quickly follows the commands, such as a servo.

    Noise on the states that it drives does nearly as well. Noise on itself lets the filter explain
    anything by it, far outside the range for which the model was written.
    """
    model, (x, u) = sensors.model, _points(evidence)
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


def _points(evidence: Evidence) -> tuple[Array, Array]:
    assert evidence.states is not None
    rows = np.linspace(0, len(evidence) - 1, POINTS + 2, dtype=int)[1:-1]
    return evidence.states[rows], evidence.controls[rows]
