"""Replays of a `Recording`: the smoother splits its errors between the plant and the sensors."""

from dataclasses import replace
from typing import Any

import numpy as np

from d3roc._checks import Array
from d3roc.control import Problem
from d3roc.data import Recording
from d3roc.data.series import even_blocks
from d3roc.estimation import Belief, Estimator
from d3roc.estimation.estimator import sensors_of
from d3roc.estimation.stretches import require_fit, stretches_of
from d3roc.evaluation.closed_loop import Task
from d3roc.evaluation.hardware import Hardware, Logged, as_received
from d3roc.evaluation.replay import Episode
from d3roc.identification.fit_data import FitData, unscored_rows
from d3roc.identification.misfit import missing_dynamics
from d3roc.models.base import own_parameters
from d3roc.models.correction import corrected_residual
from d3roc.models.delays import delayed, longest, shared_if_alike
from d3roc.system import System

MORE_LAG = 0.3  # of the lag and one step
MORE_GAIN = 0.15
WITHIN_ERRORS = "other parameters within their errors"


def cut_sensed_episodes(
    problem: Problem, recording: Recording, follow: bool, max_steps: int
) -> tuple[list[Episode], list[str]]:
    """One for each unbroken stretch; and what the innovations say against the model."""
    sensors = sensors_of(problem.system, "a Recording")
    require_fit(recording, sensors, "held_out")
    kept = even_blocks(recording.follows, max_steps)[0]
    recording = recording[kept]
    beliefs, stretches = (
        Estimator(problem).smooth(recording),
        stretches_of(recording, problem.delay_steps),
    )
    if not np.isfinite(beliefs.x).all():
        raise ValueError("the problem's filter is not finite along held_out")
    fit_data = FitData(recording, problem.model, problem.delay_steps)
    misfit = missing_dynamics(
        fit_data.with_latency(unscored_rows(sensors)), problem.system.replace(delay_steps=0)
    )
    unused = problem.horizon + longest(problem.delay_steps) if follow else 1
    episodes = [
        replace(
            _episode(
                problem, beliefs[rows], recording[rows], controls, follow, len(controls) - unused
            ),
            rows=kept[rows],
        )
        for rows, _, controls in stretches
        if len(controls) - unused >= 2
    ]
    return episodes, [misfit] if misfit else []


def _episode(
    problem: Problem, beliefs: Belief, log: Recording, controls: Array, follow: bool, steps: int
) -> Episode:
    model, sensors, x = problem.model, sensors_of(problem.system, "a Recording"), beliefs.x
    actuators, inputs = problem.system.replace(drift=None), own_parameters(model, log.parameters)
    # A lag need not have reached the log's first command, and the gap would be replayed as noise.
    start = np.where(np.isnan(beliefs.actuators[0]), controls[0], beliefs.actuators[0])
    hardware = Hardware(actuators, None, start, [0])
    hardware.passed = controls[0]
    # The offset in row t acts during step t, and a reading sees it at the end of the step before.
    seen, acting, passed = (np.empty_like(controls) for _ in range(3))
    for t, command in enumerate(controls):
        seen[t], acting[t] = hardware.driving, hardware.actuate(command)
        passed[t] = hardware.passed
    outputs = sensors.measure(x, seen + beliefs.offsets, parameters=inputs or None)
    rows = np.arange(len(x))
    errors = sensors.difference(log.measurements, as_received(sensors, rows, outputs, rows))
    spectrum, axes = np.linalg.eigh(beliefs.covariance)
    draws = np.sqrt(spectrum.clip(0)) * np.random.default_rng(0).standard_normal(x.shape)
    task = Task(
        model,
        steps,
        problem.delay_steps,
        parameters=dict(log.parameters),
        plant_parameters=inputs,
        actuators=actuators,
        sensors=sensors,
        correction=problem.system.correction,
    )
    task.first_command, task.logged = (
        start,
        Logged(errors, beliefs.offsets, np.einsum("tij,tj->ti", axes, draws), log.sigma),
    )
    if follow:
        task.reference = _smooth_part(x, problem.horizon)
        for parts in map(list, model.quaternions):
            task.reference[:, parts] /= np.linalg.norm(
                task.reference[:, parts], axis=1, keepdims=True
            )
        task.u_reference = delayed(_smooth_part(passed, problem.horizon), problem.delay_steps, -1)
    during = {name: series[:-1] for name, series in inputs.items()} or None
    residuals = corrected_residual(
        model, task.correction, x[:-1], (acting + beliefs.offsets)[:-1], x[1:], during
    )
    return Episode(task, x[0], residuals, beliefs.covariance[0])


def _smooth_part(series: Array, horizon: int) -> Array:
    """Without the logged controller's own corrections, which no task would ask for."""
    from scipy.signal import savgol_filter

    window = min(2 * horizon + 1, len(series) - 1) | 1
    smooth: Array = savgol_filter(series, window, min(3, window - 1), axis=0)
    return smooth


def stresses(system: System, episodes: list[Episode], mean: Array) -> dict[str, list[Episode]]:
    """The same noise on plants that the fit may have missed. Gains turn about `mean`."""
    model, doubt, m = system.model, system.doubt, system.model.m
    lags = np.zeros(m) if system.lags is None else system.lags
    gains = np.ones(m) if system.gains is None else system.gains
    offsets = np.zeros(m) if system.offsets is None else system.offsets
    changes: dict[str, dict[str, Any]] = {
        f"{MORE_GAIN:.0%} {word} gain": {
            "gains": gains * (1 + change),
            "offsets": offsets - change * gains * mean,
        }
        for word, change in [("more", MORE_GAIN), ("less", -MORE_GAIN)]
    }
    if model.dt:
        changes["more lag"] = {"lags": lags + MORE_LAG * (lags + model.dt)}
    if lags.any():
        changes["half the lag"] = {"lags": lags / 2}
    if (delays := np.broadcast_to(system.delay_steps, m)).any() and model.dt:
        changes["half a step less delay"] = {
            "delay_steps": shared_if_alike(delays - (delays > 0)),
            "lags": lags + (delays > 0) * model.dt / 2,
        }
    if system.correction is not None:
        changes["none of the learned terms"] = {"correction": None}
    plants = {
        name: (model, system.replace(drift=None, **change)) for name, change in changes.items()
    }
    if doubt and doubt.guesses and doubt.guesses.keys() <= model.parameter_values().keys():
        # The pair that lies farthest out.
        spread = np.sum(
            ((doubt.draws - doubt.draws.mean(axis=0)) / (doubt.draws.std(axis=0) + 1e-100)) ** 2,
            axis=1,
        )
        first = int(np.argmax(spread)) // 2 * 2
        for i, draw in enumerate(doubt.draws[first : first + 2], 1):
            plant = model.with_parameters(dict(zip(doubt.guesses, draw, strict=True)))
            plants[f"{WITHIN_ERRORS} ({i})"] = plant, system.replace(drift=None)
    sensors = sensors_of(system, "a Recording")
    return {
        name: [
            replace(
                each,
                task=replace(
                    each.task,
                    plant=plant,
                    delay_steps=actuators.delay_steps,
                    actuators=actuators,
                    correction=actuators.correction,
                    sensors=sensors.replace(model=plant),
                ),
            )
            for each in episodes
        ]
        for name, (plant, actuators) in plants.items()
    }
