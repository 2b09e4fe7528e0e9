"""One closed loop. A run depends on its number alone, never on where it is computed."""

import copy
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.control.controller import Controller
from d3roc.control.path import Path
from d3roc.control.plan import Plan
from d3roc.control.problem import Problem
from d3roc.data import NoiseData
from d3roc.evaluation.hardware import Hardware, Logged, ReplayedHardware
from d3roc.evaluation.timeline import Timeline
from d3roc.evaluation.worst_case import WorstCase
from d3roc.models import Model, Sensors
from d3roc.models.base import native_with_rows, own_parameters
from d3roc.models.correction import Correction, split_sums
from d3roc.models.delays import Delays
from d3roc.models.stages import stem
from d3roc.noise import NoiseModel
from d3roc.system import System, shared_values

NoiseFunction = Callable[[Array, Array, np.random.Generator], ArrayLike]
NoiseSource = NoiseFunction | NoiseModel | NoiseData | WorstCase
# (step, state, the control that acts) -> w
Draw = Callable[[int, Array, Array], ArrayLike]


@dataclass
class Run:
    """What a failed run did not reach is NaN, or -1 for a status."""

    x: Array
    u: Array
    statuses: NDArray[np.int_]
    stage_costs: Array  # and the terminal cost
    excesses: Array  # each constraint's h at each state
    failure: str | None = None
    margins: Array | None = None  # of each constraint at each step; None without a probability

    @property
    def cost(self) -> float:
        return float(sum(self.stage_costs.tolist()))


@dataclass
class Task:
    """What a controller is asked to do. Where a series ends, its last row is held."""

    plant: Model
    steps: int
    delay_steps: Delays = 0
    reference: Array | Path | None = None
    u_reference: Array | None = None
    parameters: dict[str, Array] = field(default_factory=dict)  # of the controllers
    plant_parameters: dict[str, Array] = field(default_factory=dict)
    first_command: Array | None = None  # what was sent before the first step
    actuators: System | None = None  # has the true ones
    sensors: Sensors | None = None  # the true ones, if not each controller's own
    logged: Logged | None = None
    periods: Array | None = None  # of the steps, as multiples of dt
    changes: dict[int, System] = field(default_factory=dict)  # the true one from each step on
    has_preview: bool = True  # of the references and the targets
    pushes: dict[int, Array] = field(default_factory=dict)  # on the commands, unknown to the loop
    correction: Correction | None = None  # of the plant

    def blank_run(self, controller: Controller, x0: Array, failure: str | None = None) -> Run:
        x = np.full((self.steps + 1, self.plant.n), np.nan)
        x[0] = x0
        u = np.full((self.steps, self.plant.m), np.nan)
        excesses = np.full((self.steps + 1, len(controller.problem.constraints)), np.nan)
        margins = excesses[1:].copy() if any(controller.problem.probability) else None
        statuses, costs = np.full(self.steps, -1), np.full(self.steps + 1, np.nan)
        return Run(x, u, statuses, costs, excesses, failure, margins)

    def drive(
        self,
        controller: Controller,
        x0: Array,
        draw: Draw,
        is_abandoned: Callable[[], bool],
        seed: Sequence[int] = (0,),
    ) -> Run:
        """From the controller's first guess, if any. It is left as `reset` leaves it."""
        controller.update(problem=controller.problem.accepting(self.parameters))
        run, t, problem, plant = self.blank_run(controller, x0), 0, controller.problem, self.plant
        has_traffic, acting, correction = bool(problem.moving), run.u.copy(), self.correction
        sensors = problem.sensors and (self.sensors or problem.sensors)
        first = problem.native.assumed_commands(1, self.first_command)[0]
        parts, timeline = (self.actuators, sensors, first), Timeline(first, self.delay_steps)
        hardware = ReplayedHardware(*parts, self.logged) if self.logged else Hardware(*parts, seed)
        periods = np.ones(self.steps) if self.periods is None else self.periods
        true = {name: _from(rows, 0, self.steps) for name, rows in self.plant_parameters.items()}
        sensed = own_parameters(sensors.model, true) if sensors and not sensors.states else {}
        try:
            dynamics, rows = native_with_rows(plant, true or None, self.steps)
            controller.restart()
            for t in range(self.steps):
                if is_abandoned():
                    raise InterruptedError("the study was abandoned")
                if has_traffic:
                    controller.update(problem=problem.later(t))
                if changed := self.changes.get(t):
                    plant, sensors = changed.model, sensors and (changed.sensors or sensors)
                    dynamics, rows = native_with_rows(plant, true or None, self.steps)
                    correction = changed.correction
                    hardware.replace(changed, sensors)
                    timeline.set_delays(changed.delay_steps)
                x = moved = run.x[t]
                plan = self._ask(controller, t, x, hardware.measure(t, x, _at(sensed, t)))
                run.statuses[t] = plan.status.value
                if not plan.ok:
                    raise ArithmeticError(f"the plan was not ok ({plan.status.name})")
                run.u[t] = plan.u[0]
                if run.margins is not None:
                    run.margins[t] = plan.margins
                pieces = list(timeline.send(plan.u[0] + self.pushes.get(t, 0), float(periods[t])))
                u = acting[t] = pieces[0][1]
                w = _checks.shaped(draw(t, x.copy(), u.copy()), "the noise", (plant.noise_size,))
                p = None if rows is None else rows[t]
                for share, command in pieces:
                    driving, push = hardware.actuate(command, share), None
                    if correction is not None:
                        driving, d = split_sums(correction, plant, moved, driving)
                        push = share * _mapped(plant, dynamics, moved, driving, p, d)
                    moved = dynamics.step(moved, driving, share, p)[0]
                    moved = moved if push is None else moved + push
                run.x[t + 1] = moved + periods[t] ** 0.5 * _mapped(plant, dynamics, x, u, p, w)
            if self.logged:
                run.x += self.logged.state_errors[: self.steps + 1]
            self._score(run, problem, acting, periods)
        except Exception as error:
            run.failure = f"step {t}: {type(error).__name__}: {error}"
        if has_traffic:
            controller.update(problem=problem)
        return run

    def _ask(self, controller: Controller, t: int, x: Array, measurement: Array | None) -> Plan:
        problem, elapsed = controller.problem, None
        if self.periods is not None and t > 0:
            elapsed = float(self.periods[t - 1]) * (problem.model.dt or 1.0)
        sigma = None
        if self.logged and self.logged.sigma is not None and problem.sensors:
            # A controller that takes its readings as they are has no use for their sigma.
            sigma = np.where(problem.sensors.sigma > 0, self.logged.sigma[t], np.nan)
        return controller.step(
            x if measurement is None else None,
            measurement=measurement,
            applied=self.first_command if t == 0 else None,
            elapsed=elapsed,
            sigma=sigma,
            **self.told(problem, t),
        )

    def _score(self, run: Run, problem: Problem, acting: Array, periods: Array) -> None:
        whole = self._window(problem, 0, self.steps)
        # A cost that shares a fitted number with the model is true only with the plant's value.
        if shared := shared_values(problem.system).keys() & problem.stages.places.keys():
            true = self.plant.parameter_values()
            whole["parameters"] = {name: true[name] for name in shared & true.keys()} | (
                whole["parameters"] or {}
            )
        costs = problem.stage_costs(run.x, run.u, **whole) * np.append(periods, 1)
        if not np.isfinite(costs).all():
            raise ArithmeticError("the cost is not finite")
        run.excesses = problem.constraint_values(run.x, acting, parameters=whole["parameters"])
        # Noise breaks an equality at every step, which says nothing of the controller.
        run.excesses[:, [each.equal for each in problem.constraints]] = -np.inf
        run.stage_costs = costs

    def told(self, problem: Problem, step: int) -> dict[str, Any]:
        """What a controller is given at a step. It knows a measured input only as that is now."""
        window = self._window(problem, step, problem.horizon)
        if not self.has_preview:
            window |= {
                name: window[name][0]
                for name in ("reference", "u_reference")
                if isinstance(window[name], np.ndarray)
            }
        if given := window["parameters"]:
            estimated = set(map(stem, problem.varying or ()))
            measured = set(map(stem, problem.system.measured_inputs))
            window["parameters"] = {
                name: rows if self.has_preview and stem(name) not in measured else rows[:1]
                for name, rows in given.items()
                if stem(name) not in estimated
            }
        return window

    def _window(self, problem: Problem, first: int, steps: int) -> dict[str, Any]:
        """The references and the problem's parameters, from step `first` on."""

        def rows(series: Array | Path | None, count: int) -> Array | Path | None:
            return _from(series, first, count) if isinstance(series, np.ndarray) else series

        known = {
            name: own for name, own in self.parameters.items() if name in problem.stages.places
        }
        return {
            "reference": rows(self.reference, steps + 1),
            "u_reference": rows(self.u_reference, steps),
            "parameters": {name: rows(own, steps + 1) for name, own in known.items()} or None,
        }


def _mapped(
    plant: Model, dynamics: _core.Model, x: Array, u: Array, p: Array | None, w: Array
) -> Array:
    """What the noise w does to the state."""
    if plant.noise_frame == "world":
        return w
    return dynamics.noise_map(x, u, p).reshape(plant.n, -1) @ w


def _from(series: Array, first: int, count: int) -> Array:
    return series.take(np.arange(first, first + count), axis=0, mode="clip")


def _at(series: dict[str, Array], step: int) -> dict[str, Array] | None:
    return {name: rows[step] for name, rows in series.items()} or None


@dataclass
class Scenario:
    controllers: dict[str, Controller]
    task: Task
    noises: dict[int, NoiseSource]  # from each step on
    starts: Array
    seed: int
    is_abandoned: bool = False

    def simulate(self, numbers: range) -> list[dict[str, Run]]:
        controllers = {name: copy.copy(original) for name, original in self.controllers.items()}
        return [
            {
                name: self.task.drive(
                    controller,
                    self.starts[number],
                    self._noise_of_run(number),
                    lambda: self.is_abandoned,
                    (self.seed, number),
                )
                for name, controller in controllers.items()
            }
            for number in numbers
        ]

    def lost(self, number: int, reason: str) -> dict[str, Run]:
        return {
            name: self.task.blank_run(each, self.starts[number], reason)
            for name, each in self.controllers.items()
        }

    def _noise_of_run(self, number: int) -> Draw:
        rng, starts = np.random.default_rng([self.seed, number]), sorted(self.noises)
        sources = [_drawn_ahead(self.noises[each], self.task.steps, rng) for each in starts]
        disturbance = None

        def draw(t: int, x: Array, u: Array) -> ArrayLike:
            nonlocal disturbance
            noise = sources[bisect_right(starts, t) - 1]
            if isinstance(noise, np.ndarray):
                return np.asarray(noise[t])
            # A generator for each step keeps the controllers on common numbers even if the
            # function draws more of them in some states than in others.
            own = np.random.default_rng([self.seed, number, t + 1])
            if not isinstance(noise, NoiseModel):
                return noise(x, u, own)
            w, disturbance = noise.draw(x, u, own, disturbance)
            return w

        return draw


def _drawn_ahead(
    noise: NoiseSource, steps: int, rng: np.random.Generator
) -> Array | NoiseFunction | NoiseModel:
    """The whole sequence, where that does not depend on what the robot does."""
    if isinstance(noise, WorstCase):
        return np.asarray(noise.sample(1, rng)[0])
    return _replay(noise, steps, rng) if isinstance(noise, NoiseData) else noise


def _replay(data: NoiseData, steps: int, rng: np.random.Generator) -> Array:
    """Consecutive residuals from a random start, and from a new one where the log breaks off."""
    rows = [int(rng.integers(len(data)))]
    while len(rows) < steps:
        after = rows[-1] + 1
        continues = after < len(data) and data.follows[after]
        rows.append(after if continues else int(rng.integers(len(data))))
    sequence: Array = data.stacked[rows, rng.integers(data.repeats, size=steps)]
    return sequence
