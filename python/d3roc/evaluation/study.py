"""Many seeded closed loops of several controllers, on common random numbers."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control.controller import Controller
from d3roc.control.path import Path
from d3roc.control.problem import Problem
from d3roc.data import NoiseData
from d3roc.evaluation.closed_loop import NoiseSource, Run, Scenario, Task
from d3roc.evaluation.results import Evaluation, Runs
from d3roc.evaluation.workers import dispatch
from d3roc.evaluation.worst_case import WorstCase
from d3roc.models import Model
from d3roc.models.delays import checked_delays
from d3roc.noise import NoiseModel

MAX_TASKS = 256
MIN_RUNS_PER_TASK = 4


def evaluate(
    controllers: Mapping[str, Controller],
    x0: ArrayLike,
    *,
    steps: int,
    runs: int = 200,
    noise: NoiseSource | None = None,
    plant: Model | None = None,
    reference: ArrayLike | Path | None = None,
    u_reference: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    elapsed: ArrayLike | None = None,
    delay_steps: int | Sequence[int] | None = None,
    hardware: Problem | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Callable[[int], object] | None = None,
) -> Evaluation:
    """Drives a fresh copy of each controller from `x0`, and scores it by its own problem's cost.

    The results do not depend on `workers` or `executor`, unless a controller has a deadline. A run
    that fails is reported in the result's `failures`, and costs no other run. A first guess that
    was given to `reset` starts every run. Obstacles and limits move on along their rows. A
    controller with sensors gets only their simulated readings, and is scored on the true state.

    Args:
        x0: (n,), or (runs, n).
        noise: The true noise w: a function (x, u, rng) -> w; a `NoiseModel`; `NoiseData`, whose
            residuals are replayed in their order; or a `WorstCase`. By default the first
            controller's noise model.
        plant: The true dynamics; by default the first controller's model.
        reference: A goal (n,), or a trajectory with a row for each step; its last row is held. Or a
            `Path`, on which each state is scored against its own place.
        u_reference: Likewise for the controls.
        parameters: Likewise, by name. The controllers are told them; the plant keeps its own.
        elapsed: Seconds that each step lasts, if not `dt`: likewise. The controllers are told, and
            a step's cost counts by its length. Other rows still count steps, not time.
        delay_steps: The plant's; by default that of the first controller's problem.
        hardware: A problem whose lags, drift, gains, offsets and sensors are the true ones. By
            default the actuators are the first controller's, and each has its own sensors.
        workers: Local processes; by default one for each core. With 1, no process is started.
        executor: Runs the loops instead, as Dask's `Client.get_executor()` does.
        progress: Called with the number of runs that have just finished.
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise TypeError('controllers must be a mapping of names, such as {"robust": controller}')
    for name, controller in controllers.items():
        _checks.instance(controller, f"controllers[{name!r}]", Controller)
    steps, runs = _checks.whole(steps, "steps", 1), _checks.whole(runs, "runs", 1)
    problems = [controller.problem for controller in controllers.values()]
    plant = problems[0].model if plant is None else _checks.instance(plant, "plant", Model)
    if any((problem.model.n, problem.model.m) != (plant.n, plant.m) for problem in problems):
        raise ValueError("the controllers and the plant must have the same state and control sizes")
    _checks.require_memory(
        runs * len(problems) * (16 * (steps + 1) * (plant.n + plant.m + 1) + 1000),
        f"runs × steps, {runs:,} × {steps:,},",
    )
    delay = (
        problems[0].delay_steps
        if delay_steps is None
        else checked_delays(delay_steps, plant.m, steps)
    )
    task = Task(
        plant,
        steps,
        delay,
        reference if isinstance(reference, Path) else _series(reference, "reference", plant.n),
        _series(u_reference, "u_reference", plant.m),
        max(problems, key=lambda each: len(each.stages.places)).stages.parameter_series(
            parameters or {}
        ),
    )
    task.periods = _periods(elapsed, steps, [plant, *(each.model for each in problems)])
    if isinstance(reference, Path):
        for problem in problems:
            reference.route(problem)  # a path that does not fit is an error, and no failed run
    task.actuators = (
        problems[0] if hardware is None else _checks.instance(hardware, "hardware", Problem)
    )
    task.sensors = None if hardware is None else hardware.sensors
    if (task.actuators.model.n, task.actuators.model.m) != (plant.n, plant.m):
        raise ValueError("hardware must be for a model of the plant's state and control sizes")
    if task.sensors and any(each.sensors and each.sensors.k != task.sensors.k for each in problems):
        raise ValueError(f"hardware has {task.sensors.k} sensors, and so must the controllers")
    scenario = Scenario(
        {str(name): controller for name, controller in controllers.items()},
        task,
        _checked_noise(problems[0].noise if noise is None else noise, plant, steps),
        np.broadcast_to(_checks.shaped(x0, "x0", (plant.n,), (runs, plant.n)), (runs, plant.n)),
        _checks.seed_value(seed),
    )

    size = max(MIN_RUNS_PER_TASK, math.ceil(runs / MAX_TASKS))
    tasks = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
    finished: dict[int, dict[str, Run]] = {}
    with closing(dispatch(scenario, tasks, workers, executor)) as batches:
        for numbers, results in batches:
            finished.update(zip(numbers, results, strict=True))
            if progress is not None:
                progress(len(numbers))
    collected = {
        name: _collect([finished[number][name] for number in range(runs)])
        for name in scenario.controllers
    }
    return Evaluation(collected, plant.state_names, scenario.seed)


def require_same_noise(data: NoiseData, plant: Model, name: str) -> None:
    if data.model and (data.model.noise_frame, data.model.dt) != (plant.noise_frame, plant.dt):
        raise ValueError(f"{name} was read with another noise_frame or dt than the plant's")
    if (size := data.residuals.shape[-1]) != plant.noise_size:
        raise ValueError(f"{name} has {size} components, but the plant needs {plant.noise_size}")


def _checked_noise(noise: NoiseSource, plant: Model, steps: int) -> NoiseSource:
    if isinstance(noise, WorstCase):
        if noise.is_of_innovations:
            raise ValueError(
                "noise is the worst case of a filter's innovations, which no plant takes"
            )
        horizon, size = noise.mean.shape
        if steps > horizon:
            raise ValueError(f"steps must be at most {horizon}, the horizon of the worst case")
    elif isinstance(noise, NoiseData):
        require_same_noise(noise, plant, "noise")
        size = plant.noise_size
    elif isinstance(noise, NoiseModel):
        size = noise.size
        noise.check_model(plant)
    elif callable(noise):
        size = plant.noise_size
    else:
        raise TypeError("noise must be a function (x, u, rng), NoiseModel, NoiseData or WorstCase")
    if size != plant.noise_size:
        raise ValueError(f"noise has {size} components, but the plant needs {plant.noise_size}")
    return noise


def _series(reference: ArrayLike | None, name: str, n: int) -> Array | None:
    if reference is None:
        return None
    rows = np.atleast_2d(_checks.rows(reference, name, n))
    if not len(rows):
        raise ValueError(f"{name} is empty")
    return rows


def _periods(elapsed: ArrayLike | None, steps: int, models: list[Model]) -> Array | None:
    """In steps."""
    if elapsed is None:
        return None
    seconds = np.atleast_1d(_checks.real_array(elapsed, "elapsed"))
    if seconds.ndim > 1 or not seconds.size or (seconds <= 0).any():
        raise ValueError("elapsed must be positive seconds: one number, or one for each step")
    if (dt := models[0].dt) is None or any(model.dt != dt for model in models):
        raise ValueError("elapsed is in seconds, so the plant and the controllers need the same dt")
    return seconds.take(np.arange(steps), mode="clip") / dt


def _collect(runs: list[Run]) -> Runs:
    return Runs(
        np.array([run.x for run in runs]),
        np.array([run.u for run in runs]),
        np.array([run.cost for run in runs]),
        np.array([run.statuses for run in runs]),
        {number: run.failure for number, run in enumerate(runs) if run.failure},
        np.array([run.excesses for run in runs]) if runs[0].excesses.size else None,
    )
