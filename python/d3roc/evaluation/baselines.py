"""Simpler problems that a tuned one has to beat."""

import numpy as np

from d3roc.control import Problem
from d3roc.noise import NoiseModel, StationaryNoise


def plain_problem(problem: Problem, has_filter: bool) -> Problem:
    """iLQG as a user would run it without d3roc.

    With sensors, that is on the model as it was before the fit, and on the raw readings. What no
    sensor reads follows from their differences.
    """
    model, sensors = problem.model, problem.sensors
    if not has_filter or sensors is None:
        return problem.replace(
            noise=StationaryNoise(np.zeros(problem.noise.size)), varying=None, correction=None
        )
    if problem.doubt and problem.doubt.guesses.keys() <= model.parameter_values().keys():
        model = model.with_parameters(problem.doubt.guesses)
    # A reading that the command moves is no state's, and cannot be taken as it is.
    x, u = np.full(model.n, 0.5), np.full(model.m, 0.1)
    is_raw = sensors.measure(x, u) == sensors.measure(x, 2 * u)
    return problem.replace(
        model=model,
        noise=_white(problem.noise),
        sensors=sensors.replace(sigma=sensors.sigma * ~is_raw, gate=None, latency=0, max_latency=0),
        delay_steps=0,
        **dict.fromkeys(
            [
                "lags",
                "drift",
                "gains",
                "offsets",
                "rate_limits",
                "saturation",
                "state_ranges",
                "varying",
                "correction",
            ]
        ),
    )


def without_memory(problem: Problem) -> Problem:
    return problem.replace(noise=_white(problem.noise))


def without_feed_forward(problem: Problem) -> Problem:
    """It estimates no disturbance, and so cannot take a wrong model for one."""
    return without_memory(problem).replace(drift=None)


def _white(noise: NoiseModel) -> NoiseModel:
    """About as large, with what its memory adds."""
    growth = 1 + noise.kappa**2 / (1 - noise.rho**2)
    return StationaryNoise(np.reshape(noise.native.mixing, (noise.size, -1)).diagonal() * growth)
