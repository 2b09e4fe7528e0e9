"""Runs the studies: data, fit, bound, closed loops and figures."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import d3roc
from d3roc.studies import car, figures, rough_patch
from d3roc.studies.car import Mixture

Rows = dict[str, dict[str, Any]]


@dataclass
class Study:
    runs: int
    seed: int
    folder: Path
    announce: Callable[[str], object]
    advance: Callable[[int], object]
    seconds: dict[str, float] = field(default_factory=dict)

    def car(self, name: str) -> Rows:
        mixture = car.MIXTURES[name]
        with self._stage(f"mixture {name}: training data"):
            data = car.training_data(mixture, self.seed)
        with self._stage(f"mixture {name}: GP fit"):
            problem = car.make_problem(d3roc.fit_noise(data))
        bounds = {}
        for method in ("paper", "calibrated"):
            with self._stage(f"mixture {name}: {method} bound"):
                bounds[method] = d3roc.kl_bound(
                    data, problem.noise, horizon=car.HORIZON, method=method, seed=self.seed
                )
        controllers = {
            "iLQG": self._controller(problem, 0.0, False),
            "D3ROC": self._controller(problem, bounds["paper"], False),
            "calibrated d": self._controller(problem, bounds["calibrated"], False),
            "+ noise gradient": self._controller(problem, bounds["calibrated"], True),
        }
        with self._stage(f"mixture {name}: closed loops"):
            evaluation, rows = self._drive(controllers, mixture, car.STEPS)
        for label, row in rows.items():
            ends = evaluation[label].x[:, -1]
            row["final_distance"] = d3roc.summarize(np.hypot(ends[:, 0], ends[:, 1]))
            row["paper"] = car.PAPER[name].get(label)
        with self._stage(f"mixture {name}: figures"):
            figures.variance_maps(mixture, self.folder / f"variance_{name}.png")
            d3roc.plot_noise(problem.noise, data, self.folder / f"gp_{name}.png")
            figures.paths(evaluation, mixture, self.folder / f"paths_{name}.png")
        return rows

    def rough_patch(self) -> Rows:
        with self._stage("rough patch: GP fit"):
            problem = rough_patch.make_problem(rough_patch.training_data(self.seed))
        controllers = {
            "iLQG": self._controller(problem, 0.0, False),
            "D3ROC": self._controller(problem, rough_patch.KL_BOUND, False),
            "+ noise gradient": self._controller(problem, rough_patch.KL_BOUND, True),
        }
        with self._stage("rough patch: closed loops"):
            evaluation, rows = self._drive(controllers, rough_patch.NOISE, rough_patch.STEPS)
        for label, row in rows.items():
            row["exposure"] = d3roc.summarize(rough_patch.exposure(evaluation[label].x))
        with self._stage("rough patch: figures"):
            figures.paths(evaluation, problem.noise, self.folder / "paths_rough_patch.png")
            evaluation.plot(self.folder / "costs_rough_patch.png")
        return rows

    def _controller(
        self, problem: d3roc.Problem, bound: d3roc.KLBound | float, noise_gradient: bool
    ) -> d3roc.Controller:
        return d3roc.Controller(
            problem, kl_bound=bound, seed=self.seed, noise_gradient=noise_gradient
        )

    def _drive(
        self, controllers: dict[str, d3roc.Controller], noise: Mixture, steps: int
    ) -> tuple[d3roc.Evaluation, Rows]:
        evaluation = d3roc.evaluate(
            controllers,
            car.START,
            steps=steps,
            runs=self.runs,
            noise=noise,
            seed=self.seed,
            progress=self.advance,
        )
        return evaluation, {
            label: {
                "kl_bound": controllers[label].kl_bound,
                "cost": runs.cost,
                "converged": runs.converged,
                "failed_runs": len(runs.failures),
            }
            for label, runs in evaluation.items()
        }

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self.announce(name)
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start
