"""The replay task, on the logs of MPC-Berkeley/genesis_path_follower. The benchmarks use it too.

Two runs are learned from. The car tracks the third, and after each step gets that run's residual.
"""

import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import d3roc

DATA = Path(__file__).parents[2] / "shared" / "data"
RUNS = ["cpg_fast_lap", "rfs_path1", "rfs_path2"]
HORIZON = 10


@cache
def logs(frame):
    paths = [DATA / "genesis" / f"{name}.csv" for name in RUNS]
    model = d3roc.Car(3.02, noise_frame=frame)
    return d3roc.read_log(paths, model, state=["x", "y", "psi", "v"], control=["a", "df"])


def make_problem(model, noise, **options):
    cost = d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 5])
    return d3roc.Problem(
        model, cost, noise, horizon=HORIZON, u_min=[-4, -0.5], u_max=[3, 0.5], **options
    )


@cache
def task(held_out, frame="body", inputs=("v", "steer"), **options):
    """The problem, the bound on the fitted runs, and the held-out run."""
    data = logs(frame)
    is_held = data.runs == RUNS.index(held_out)
    noise = d3roc.fit_noise(data[~is_held], inputs=inputs, **options)
    bound = d3roc.kl_bound(data[~is_held], noise, horizon=HORIZON)
    return make_problem(data.model, noise), bound.value, data[is_held]


@dataclass
class Drive:
    x: np.ndarray
    errors: np.ndarray  # metres from the path
    cost: float
    plans: list
    seconds: np.ndarray


def replay(controller, run, control_reference=False):
    car, x, plans, seconds = run.model, [run.states[0]], [], []
    steps = len(run) - HORIZON - 1
    for t in range(steps):
        usual = run.controls[t : t + HORIZON] if control_reference else None
        start = time.perf_counter()
        plan = controller.step(x[t], reference=run.states[t : t + HORIZON + 1], u_reference=usual)
        seconds.append(time.perf_counter() - start)
        assert plan.ok
        plans.append(plan)
        x.append(car.step(x[t], plan.u[0]) + car.noise_map(x[t], plan.u[0]) @ run.residuals[t])
    path = run.states[: steps + 1]
    cost = controller.problem.trajectory_cost(
        x,
        [plan.u[0] for plan in plans],
        reference=path,
        u_reference=run.controls[:steps] if control_reference else None,
    )
    errors = np.linalg.norm(np.array(x)[:, :2] - path[:, :2], axis=1)
    return Drive(np.array(x), errors, cost, plans, np.array(seconds))
