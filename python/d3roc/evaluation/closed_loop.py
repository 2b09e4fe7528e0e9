"""One seeded closed loop. A run depends on its number alone, never on where it is computed."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control.controller import Controller
from d3roc.data import NoiseData
from d3roc.evaluation.worst_case import WorstCase
from d3roc.models import Model
from d3roc.noise import NoiseModel

NoiseFunction = Callable[[Array, Array, np.random.Generator], ArrayLike]
NoiseSource = NoiseFunction | NoiseModel | NoiseData | WorstCase


@dataclass
class Run:
    x: Array
    u: Array
    statuses: NDArray[np.int_]
    cost: float = np.nan
    failure: str | None = None


@dataclass
class Scenario:
    controllers: dict[str, Controller]
    plant: Model
    noise: NoiseSource
    starts: Array
    steps: int
    reference: Array | None  # long enough for every controller's last horizon
    seed: int
    u_reference: Array | None = None
    is_abandoned: bool = False

    def simulate(self, numbers: range) -> list[dict[str, Run]]:
        controllers = {name: copy.copy(original) for name, original in self.controllers.items()}
        return [
            {name: self._run(controller, number) for name, controller in controllers.items()}
            for number in numbers
        ]

    def lost(self, number: int, reason: str) -> dict[str, Run]:
        return dict.fromkeys(self.controllers, self.blank_run(number, reason))

    def blank_run(self, number: int, failure: str | None = None) -> Run:
        x = np.full((self.steps + 1, self.plant.n), np.nan)
        x[0] = self.starts[number]
        u = np.full((self.steps, self.plant.m), np.nan)
        return Run(x, u, np.full(self.steps, -1), failure=failure)

    def _run(self, controller: Controller, number: int) -> Run:
        run, t = self.blank_run(number), 0
        plant, horizon = self.plant, controller.problem.horizon
        try:
            controller.reset(u_init=controller._guess[0], x_init=controller._guess[1])
            draw = self._noise_of_run(number)
            for t in range(self.steps):
                if self.is_abandoned:
                    raise InterruptedError("the study was abandoned")
                x = run.x[t]
                plan = controller.step(x, **self._references(t, horizon))
                run.statuses[t] = plan.status.value
                if not plan.ok:
                    raise ArithmeticError(f"the plan was not ok ({plan.status.name})")
                u = run.u[t] = plan.u[0]
                w = _checks.shaped(draw(t, x.copy(), u.copy()), "the noise", (plant.noise_size,))
                shock = w if plant.noise_frame == "world" else plant.noise_map(x, u) @ w
                run.x[t + 1] = plant.step(x, u) + shock
            driven = self._references(0, self.steps)
            run.cost = controller.problem.trajectory_cost(run.x, run.u, **driven)
            if not np.isfinite(run.cost):
                raise ArithmeticError("the cost is not finite")
        except Exception as error:
            run.cost, run.failure = np.nan, f"step {t}: {type(error).__name__}: {error}"
        return run

    def _references(self, first: int, steps: int) -> dict[str, Array | None]:
        states, controls = self.reference, self.u_reference
        return {
            "reference": None if states is None else states[first : first + steps + 1],
            "u_reference": None if controls is None else controls[first : first + steps],
        }

    def _noise_of_run(self, number: int) -> Callable[[int, Array, Array], ArrayLike]:
        noise, rng = self.noise, np.random.default_rng([self.seed, number])
        if isinstance(noise, WorstCase):
            sequence = noise.sample(1, rng)[0]
        elif isinstance(noise, NoiseData):
            sequence = _replay(noise, self.steps, rng)
        else:
            function = noise.sample if isinstance(noise, NoiseModel) else noise
            # A generator for each step keeps the controllers on common numbers even if the
            # function draws more of them in some states than in others.
            return lambda t, x, u: function(x, u, np.random.default_rng([self.seed, number, t + 1]))
        return lambda t, x, u: sequence[t]


def _replay(data: NoiseData, steps: int, rng: np.random.Generator) -> Array:
    """Consecutive residuals from a random start, and from a new one where the log breaks off."""
    rows = [int(rng.integers(len(data)))]
    while len(rows) < steps:
        after = rows[-1] + 1
        continues = after < len(data) and data.follows[after]
        rows.append(after if continues else int(rng.integers(len(data))))
    sequence: Array = data._stacked()[rows, rng.integers(data.repeats, size=steps)]
    return sequence
