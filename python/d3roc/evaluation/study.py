"""Many seeded closed loops of several controllers, on common random numbers."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc.compat.plants import keeps_own_value
from d3roc.control.controller import Controller
from d3roc.control.path import Path
from d3roc.control.problem import Problem
from d3roc.data import NoiseData
from d3roc.evaluation.closed_loop import NoiseSource, Run, Scenario, Task
from d3roc.evaluation.results import Evaluation, Runs
from d3roc.evaluation.workers import dispatch
from d3roc.evaluation.worst_case import WorstCase
from d3roc.models import Model
from d3roc.models.base import own_parameters, padded_states, stages_of, with_step_parameters
from d3roc.models.delays import checked_delays
from d3roc.models.stages import ParameterValues
from d3roc.noise import NoiseModel
from d3roc.system import System

MAX_TASKS = 256
MIN_RUNS_PER_TASK = 4


def evaluate(
    controllers: Mapping[str, Controller],
    x0: ArrayLike,
    *,
    steps: int,
    runs: int = 200,
    noise: NoiseSource | None = None,
    plant: System | Model | None = None,
    reference: ArrayLike | Path | None = None,
    u_reference: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    preview: bool = True,
    elapsed: ArrayLike | None = None,
    delay_steps: int | Sequence[int] | None = None,
    hardware: System | Problem | None = None,
    changes: Mapping[int, System | NoiseSource] | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Callable[[int], object] | None = None,
) -> Evaluation:
    """A Monte Carlo study of closed loops: drives a fresh copy of each controller from `x0`.

    Each controller is scored by its own problem's cost.

    The results do not depend on `workers` or `executor`, unless a controller has a deadline. A run
    that fails is reported in the result's `failures`, and costs no other run. A first guess that
    was given to `reset` starts every run. Obstacles and limits move on along their rows. A
    controller with sensors gets only their simulated readings, and is scored on the true state.

    Args:
        x0: (n,), or (runs, n).
        noise: The true noise w: a function (x, u, rng) -> w; a `NoiseModel`; `NoiseData`, whose
            residuals are replayed in their order; or a `WorstCase`. By default the plant's.
        plant: The true `System`, by default the first controller's. A `Model` replaces only the
            dynamics of that.
        reference: A goal (n,), or a trajectory with a row for each step; its last row is held. Or a
            `Path`, on which each state is scored against its own place.
        u_reference: Likewise for the controls.
        parameters: Likewise, by name. The plant and the controllers both get them, and a controller
            sees a measured input only as it occurs. A `SymbolicModel` that is not given as a
            `System` keeps its own values, except for the measured inputs.
        preview: With False, a controller sees each row of those series only at its own step.
        elapsed: Seconds that each step lasts, if not `dt`: likewise. The controllers are told, and
            a step's cost counts by its length. Other rows still count steps, not time.
        delay_steps: In place of the plant's.
        hardware: A system or a problem whose actuators and sensors take the place of the plant's.
            Unless this or `plant` gives sensors, each controller has its own.
        changes: How the world changes in mid-run, by step, unknown to the controllers. A noise
            replaces the true noise from that step on. A `System` replaces the whole plant: its
            dynamics, noise, actuators and delays, and its sensors if it has any.
        workers: Local processes; by default one for each core. With 1, no process is started.
        executor: Runs the loops instead, as Dask's `Client.get_executor()` does.
        progress: Called with the number of runs that have just finished.

    Returns:
        Each controller's runs by its name, with their statistics.

    Raises:
        ValueError: If the controllers, the plant and the series do not fit together.

    Examples:
        >>> system = d3roc.System(d3roc.Linear([[1]], [[1]]), d3roc.StationaryNoise([0.01]))
        >>> problem = system.problem(d3roc.QuadraticCost([1], [1]), horizon=5)
        >>> mpc = {"mpc": d3roc.Controller(problem, kl_bound=0)}
        >>> late = system.replace(delay_steps=1)
        >>> d3roc.evaluate(mpc, [1], steps=20, runs=4, plant=late, workers=1)["mpc"].x.shape
        (4, 21, 1)
    """
    if not isinstance(controllers, Mapping) or not controllers:
        raise TypeError('controllers must be a mapping of names, such as {"robust": controller}')
    for name, controller in controllers.items():
        _checks.instance(controller, f"controllers[{name!r}]", Controller)
    steps, runs = _checks.whole(steps, "steps", 1), _checks.whole(runs, "runs", 1)
    problems = [controller.problem for controller in controllers.values()]
    if plant is not None and not isinstance(plant, System | Model):
        raise TypeError(
            f"plant must be a d3roc.Model or a d3roc.System, not {type(plant).__name__}"
        )
    true = plant if isinstance(plant, System) else problems[0].system
    is_given_whole = isinstance(plant, System)
    correction = None if isinstance(plant, Model) else true.correction
    plant = plant if isinstance(plant, Model) else true.model
    if any((problem.model.n, problem.model.m) != (plant.n, plant.m) for problem in problems):
        raise ValueError("the controllers and the plant must have the same state and control sizes")
    _checks.require_memory(
        runs * len(problems) * (16 * (steps + 1) * (plant.n + plant.m + 1) + 1000),
        f"runs × steps, {runs:,} × {steps:,},",
    )
    delay = true.delay_steps if delay_steps is None else checked_delays(delay_steps, plant.m, steps)
    task = Task(
        plant,
        steps,
        delay,
        reference
        if isinstance(reference, Path)
        else _series(padded_states(plant, reference), "reference", plant.n),
        _series(u_reference, "u_reference", plant.m),
        *_parameters(parameters or {}, problems, plant, is_given_whole),
    )
    task.has_preview, task.correction = bool(preview), correction
    task.periods = _periods(elapsed, steps, [plant, *(each.model for each in problems)])
    if isinstance(reference, Path):
        for problem in problems:
            reference.route(problem)  # a path that does not fit is an error, and no failed run
    task.actuators = true if hardware is None else _system_of(hardware)
    task.sensors = task.actuators.sensors if is_given_whole or hardware is not None else None
    if (task.actuators.model.n, task.actuators.model.m) != (plant.n, plant.m):
        raise ValueError("hardware must be for a model of the plant's state and control sizes")
    if task.sensors and any(each.sensors and each.sensors.k != task.sensors.k for each in problems):
        raise ValueError(f"hardware has {task.sensors.k} sensors, and so must the controllers")
    noises = {0: _checked_noise(true.noise if noise is None else noise, plant, steps)}
    for step, change in _checked_changes(changes or {}, task, problems).items():
        if isinstance(change, System):
            task.changes[step] = change
        noises[step] = change.noise if isinstance(change, System) else change
    scenario = Scenario(
        {str(name): controller for name, controller in controllers.items()},
        task,
        noises,
        np.broadcast_to(
            _checks.shaped(padded_states(plant, x0), "x0", (plant.n,), (runs, plant.n)),
            (runs, plant.n),
        ),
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
    return Evaluation(collected, plant.state_names, scenario.seed, sorted(changes or ()))


def _checked_changes(
    changes: Mapping[int, System | NoiseSource], task: Task, problems: list[Problem]
) -> dict[int, System | NoiseSource]:
    if not isinstance(changes, Mapping):
        raise TypeError("changes must map steps to noises or systems, such as {100: storm}")
    checked, plant = {}, task.plant
    for given, change in changes.items():
        step = _checks.whole(given, "a step of changes", 0, task.steps - 1)
        checked[step], name = change, f"changes[{step}]"
        if not isinstance(change, System):
            _checked_noise(change, plant, task.steps, name)
            continue
        for size in ("n", "m", "noise_size", "dt"):
            if getattr(change.model, size) != getattr(plant, size):
                raise ValueError(f"the model of {name} must have the plant's {size}")
        sensors = [each.sensors for each in problems if each.sensors]
        if change.sensors and any(each.k != change.sensors.k for each in sensors):
            raise ValueError(f"{name} has {change.sensors.k} sensors, and so must the controllers")
    return checked


def _system_of(hardware: System | Problem) -> System:
    if isinstance(hardware, System):
        return hardware
    return _checks.instance(hardware, "hardware", Problem).system


def _parameters(
    given: ParameterValues, problems: list[Problem], plant: Model, is_given_whole: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The series that the controllers get, and those that the plant gets."""
    if not isinstance(given, Mapping):
        raise TypeError('parameters must map names to values, such as {"mass": 1.0}')
    measured = [name for problem in problems for name in problem.system.measured_inputs]
    own = {
        name: value
        for name, value in own_parameters(plant, given).items()
        if is_given_whole or not keeps_own_value(plant, name, measured)
    }
    stages = [problem.accepting(given).stages for problem in problems]
    told: dict[str, Array] = {}
    for name, value in given.items():
        takers = [each for each in stages if name in each.places]
        if takers or name not in own:  # what nothing takes is refused there
            told |= (takers or stages)[0].parameter_series({name: value})
    parameters = with_step_parameters(plant, own).native.step_parameters
    return told, stages_of(plant, 0, parameters).parameter_series(own)


def require_same_noise(data: NoiseData, plant: Model, name: str) -> None:
    if data.model and (data.model.noise_frame, data.model.dt) != (plant.noise_frame, plant.dt):
        raise ValueError(f"{name} was read with another noise_frame or dt than the plant's")
    if (size := data.residuals.shape[-1]) != plant.noise_size:
        raise ValueError(f"{name} has {size} components, but the plant needs {plant.noise_size}")


def _checked_noise(
    noise: NoiseSource, plant: Model, steps: int, name: str = "noise"
) -> NoiseSource:
    if isinstance(noise, WorstCase):
        if noise.is_of_innovations:
            raise ValueError(
                f"{name} is the worst case of a filter's innovations, which no plant takes"
            )
        horizon, size = noise.mean.shape
        if steps > horizon:
            raise ValueError(f"steps must be at most {horizon}, the horizon of the worst case")
    elif isinstance(noise, NoiseData):
        require_same_noise(noise, plant, name)
        size = plant.noise_size
    elif isinstance(noise, NoiseModel):
        size = noise.size
        noise.check_model(plant)
    elif callable(noise):
        size = plant.noise_size
    else:
        raise TypeError(
            f"{name} must be a function (x, u, rng), NoiseModel, NoiseData or WorstCase"
        )
    if size != plant.noise_size:
        raise ValueError(f"{name} has {size} components, but the plant needs {plant.noise_size}")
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
        None if runs[0].margins is None else np.array([run.margins for run in runs]),
    )
