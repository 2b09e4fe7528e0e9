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


def make_problem(model, noise, horizon=HORIZON, **options):
    cost = d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 5])
    return d3roc.Problem(
        model, cost, noise, horizon=horizon, u_min=[-4, -0.5], u_max=[3, 0.5], **options
    )


@cache
def task(held_out, frame="body", inputs=("v", "steer"), horizon=HORIZON, **options):
    """The problem, the bound on the fitted runs, and the held-out run."""
    data = logs(frame)
    is_held = data.runs == RUNS.index(held_out)
    noise = d3roc.fit_noise(data[~is_held], inputs=inputs, **options)
    bound = d3roc.kl_bound(data[~is_held], noise, horizon=horizon)
    return make_problem(data.model, noise, horizon), bound.value, data[is_held]


@dataclass
class Drive:
    x: np.ndarray
    errors: np.ndarray  # metres from the path
    cost: float
    plans: list
    seconds: np.ndarray

    def misses(self, ahead):
        """The share of steps whose lateral error, this far ahead, leaves the predicted 95% band."""
        outside = []
        for plan, later in zip(self.plans, self.x[ahead:], strict=False):
            across = np.array([-np.sin(plan.x[ahead, 2]), np.cos(plan.x[ahead, 2])])
            deviation = np.sqrt(across @ plan.covariance[ahead, :2, :2] @ across)
            outside.append(abs(across @ (later - plan.x[ahead])[:2]) > 1.96 * deviation)
        return np.mean(outside)


def replay(controller, run, control_reference=False):
    car, x, plans, seconds = run.model, [run.states[0]], [], []
    horizon = controller.problem.horizon
    steps = len(run) - horizon - 1
    for t in range(steps):
        usual = run.controls[t : t + horizon] if control_reference else None
        start = time.perf_counter()
        plan = controller.step(x[t], reference=run.states[t : t + horizon + 1], u_reference=usual)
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


def gain(noise, held_out):
    """In nats a transition, over a constant diagonal covariance in the same frame."""
    data = logs("body")
    is_held = data.runs == RUNS.index(held_out)
    constant = d3roc.fit_noise(data[~is_held], kind="stationary", correlated=False)
    return noise.log_likelihood(data[is_held]) - constant.log_likelihood(data[is_held])


def tuning_run(held_out):
    """One of the fitted runs, the last in the list. The held-out run is only ever scored."""
    return logs("body")[
        logs("body").runs == max(i for i, name in enumerate(RUNS) if name != held_out)
    ]


def tuned(held_out):
    return d3roc.tune(task(held_out, memory=True)[0], tuning_run(held_out))


def wall(held_out, memory, margin=None):
    """Straight on at 7 m/s, with the goal 0.3 m beyond a wall. The tuning, and the distances from
    the wall.
    """
    fitted, _, run = task(held_out, memory=memory)
    cost = d3roc.QuadraticCost([0, 10, 5, 1], [0.1, 5], goal=[0, 0.3, 0, 7])
    problem = fitted.replace(
        cost=cost, constraints=[d3roc.StateLimits(upper={"y": 0})], probability=0.95
    )
    other, x = tuning_run(held_out), np.array([0, -0.05, 0, 7.0])
    straight = d3roc.NoiseData(
        np.tile(x, (len(other), 1)), other.residuals, controls=other.controls, model=other.model
    )
    tuning = d3roc.tune(
        problem,
        straight,
        follow=False,
        kl_bound=d3roc.kl_bound(other, problem.noise, horizon=HORIZON),
    )
    controller, distances = tuning.controller(**({} if margin is None else {"margin": margin})), []
    for w in run.residuals:
        u = controller.step(x).u[0]
        x = run.model.step(x, u) + run.model.noise_map(x, u) @ w
        distances.append(-x[1])
    return tuning, np.array(distances)


def dart_coverage(held_out):
    """Of the 95% band one step ahead, with memory and adaptation, on the small car of
    Lorenzo-Lyons/DART.
    """

    def rate(x, u):
        return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(0.3 * u[1]) / 0.1735, 0]

    model = d3roc.CallbackModel(rate, 4, 2, dt=0.1, integrator="euler", angles=[2])
    columns = {
        "state": ["vicon x", "vicon y", "vicon yaw", "vel encoder"],
        "control": ["throttle", "steering"],
    }
    data = d3roc.read_log(
        sorted((DATA / "dart").glob("*.csv")), model, time="vicon time", **columns
    )
    noise, run = (
        d3roc.fit_noise(data[data.runs != held_out], inputs=[3, 5], memory=True),
        data[data.runs == held_out],
    )
    # With no cost on the state, the plan's control is the logged one.
    problem = d3roc.Problem(model, d3roc.QuadraticCost(np.zeros(4), [1, 1]), noise, horizon=1)
    controller, inside = d3roc.Controller(problem, kl_bound=0, adapt=True), []
    for x, u, w, follows in zip(run.states, run.controls, run.residuals, run.follows, strict=True):
        if not follows:
            controller.reset()
        plan = controller.step(x, u_reference=u)
        inside.append(np.abs(w - plan.disturbance[0]) < 1.96 * np.sqrt(np.diag(plan.covariance[1])))
    return np.mean(inside)
