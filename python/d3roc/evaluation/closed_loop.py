"""One closed loop. A run depends on its number alone, never on where it is computed."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control.controller import Controller
from d3roc.control.problem import Problem
from d3roc.data import NoiseData
from d3roc.evaluation.hardware import Hardware, Logged, ReplayedHardware
from d3roc.evaluation.worst_case import WorstCase
from d3roc.models import Model, Sensors
from d3roc.noise import NoiseModel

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

    @property
    def cost(self) -> float:
        return float(sum(self.stage_costs.tolist()))


@dataclass
class Task:
    """What a controller is asked to do. Where a series ends, its last row is held."""

    plant: Model
    steps: int
    delay_steps: int = 0
    reference: Array | None = None
    u_reference: Array | None = None
    parameters: dict[str, Array] = field(default_factory=dict)
    first_command: Array | None = None  # what was sent before the first step
    actuators: Problem | None = None  # has the true ones
    sensors: Sensors | None = None  # the true ones, if not each controller's own
    logged: Logged | None = None

    def blank_run(self, controller: Controller, x0: Array, failure: str | None = None) -> Run:
        x = np.full((self.steps + 1, self.plant.n), np.nan)
        x[0] = x0
        u = np.full((self.steps, self.plant.m), np.nan)
        excesses = np.full((self.steps + 1, len(controller.problem.constraints)), np.nan)
        return Run(
            x, u, np.full(self.steps, -1), np.full(self.steps + 1, np.nan), excesses, failure
        )

    def drive(
        self,
        controller: Controller,
        x0: Array,
        draw: Draw,
        is_abandoned: Callable[[], bool],
        seed: Sequence[int] = (0,),
    ) -> Run:
        """From the controller's first guess, if any. It is left as `reset` leaves it."""
        run, t, problem, plant = self.blank_run(controller, x0), 0, controller.problem, self.plant
        has_traffic = any(obstacle.moves for obstacle in problem.obstacles)
        sent = np.vstack(
            [problem.native.assumed_commands(self.delay_steps, self.first_command), run.u]
        )
        sensors = problem.sensors and (self.sensors or problem.sensors)
        parts = self.actuators, sensors, problem.native.assumed_commands(1, self.first_command)[0]
        hardware = ReplayedHardware(*parts, self.logged) if self.logged else Hardware(*parts, seed)
        try:
            controller.restart()
            for t in range(self.steps):
                if is_abandoned():
                    raise InterruptedError("the study was abandoned")
                if has_traffic:
                    controller.update(problem=problem.later(t))
                x = run.x[t]
                reference, u_reference, parameters = self._window(controller, t, problem.horizon)
                applied = self.first_command if t == 0 else None
                measurement = hardware.measure(t, x)
                plan = controller.step(
                    x if measurement is None else None,
                    measurement=measurement,
                    reference=reference,
                    u_reference=u_reference,
                    parameters=parameters,
                    applied=applied,
                )
                run.statuses[t] = plan.status.value
                if not plan.ok:
                    raise ArithmeticError(f"the plan was not ok ({plan.status.name})")
                run.u[t] = sent[t + self.delay_steps] = plan.u[0]
                u = sent[t]
                w = _checks.shaped(draw(t, x.copy(), u.copy()), "the noise", (plant.noise_size,))
                shock = w if plant.noise_frame == "world" else plant.noise_map(x, u) @ w
                run.x[t + 1] = plant.step(x, hardware.actuate(u)) + shock
            if self.logged:
                run.x += self.logged.blur[: self.steps + 1]
            reference, u_reference, parameters = self._window(controller, 0, self.steps)
            costs = problem.stage_costs(
                run.x, run.u, reference=reference, u_reference=u_reference, parameters=parameters
            )
            if not np.isfinite(costs).all():
                raise ArithmeticError("the cost is not finite")
            run.excesses = problem.constraint_values(
                run.x, sent[: self.steps], parameters=parameters
            )
            run.stage_costs = costs
        except Exception as error:
            run.failure = f"step {t}: {type(error).__name__}: {error}"
        if has_traffic:
            controller.update(problem=problem)
        return run

    def _window(
        self, controller: Controller, first: int, steps: int
    ) -> tuple[Array | None, Array | None, dict[str, Array] | None]:
        def rows(series: Array, count: int) -> Array:
            return series.take(np.arange(first, first + count), axis=0, mode="clip")

        own = controller.problem.stages.places
        return (
            None if self.reference is None else rows(self.reference, steps + 1),
            None if self.u_reference is None else rows(self.u_reference, steps),
            {
                name: rows(series, steps + 1)
                for name, series in self.parameters.items()
                if name in own
            }
            or None,
        )


@dataclass
class Scenario:
    controllers: dict[str, Controller]
    task: Task
    noise: NoiseSource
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
        noise, rng = self.noise, np.random.default_rng([self.seed, number])
        if isinstance(noise, WorstCase | NoiseData):
            sequence = (
                noise.sample(1, rng)[0]
                if isinstance(noise, WorstCase)
                else _replay(noise, self.task.steps, rng)
            )
            return lambda t, x, u: sequence[t]
        disturbance = None

        def draw(t: int, x: Array, u: Array) -> ArrayLike:
            nonlocal disturbance
            # A generator for each step keeps the controllers on common numbers even if the
            # function draws more of them in some states than in others.
            own = np.random.default_rng([self.seed, number, t + 1])
            if not isinstance(noise, NoiseModel):
                return noise(x, u, own)
            w, disturbance = noise.draw(x, u, own, disturbance)
            return w

        return draw


def _replay(data: NoiseData, steps: int, rng: np.random.Generator) -> Array:
    """Consecutive residuals from a random start, and from a new one where the log breaks off."""
    rows = [int(rng.integers(len(data)))]
    while len(rows) < steps:
        after = rows[-1] + 1
        continues = after < len(data) and data.follows[after]
        rows.append(after if continues else int(rng.integers(len(data))))
    sequence: Array = data.stacked[rows, rng.integers(data.repeats, size=steps)]
    return sequence
