import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import d3roc
from d3roc.studies import car

NOISE = d3roc.StationaryNoise(np.ones(4))
problem = partial(d3roc.Problem, model=car.MODEL, cost=car.COST, noise=NOISE, horizon=5)
solve = partial(d3roc.solve, problem(), x0=car.START)
controller = partial(d3roc.Controller, problem(), kl_bound=1)
ROWS = np.random.default_rng(0).normal(size=(60, 4))
DATA = d3roc.NoiseData(ROWS, ROWS[::-1], model=car.MODEL)
evaluate = partial(d3roc.evaluate, {"c": controller()}, x0=car.START, steps=2)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("R must be positive definite", lambda: d3roc.QuadraticCost([1], [[1, 2], [2, 1]])),
        ("R must be positive definite", lambda: d3roc.QuadraticCost([1], [1, 0])),
        ("Q must be positive semi", lambda: d3roc.QuadraticCost([1e9, -1e-9], [1])),
        ("Q must be symmetric", lambda: d3roc.QuadraticCost([[1, 1], [0, 1]], [1])),
        ("Qf must have shape", lambda: d3roc.QuadraticCost([1], [1], [1, 1])),
        ("Q is 1×1", lambda: problem(cost=d3roc.QuadraticCost([1], [1, 1]))),
        ("Q has 3 stages", lambda: problem(cost=d3roc.QuadraticCost([np.eye(4)] * 3, [1, 1]))),
        ("W must be positive semi", lambda: d3roc.StationaryNoise([[1, 2], [2, 1]])),
        ("noise has 2 components", lambda: problem(noise=d3roc.StationaryNoise([1, 1]))),
        ("noise must be a d3roc", lambda: problem(noise=np.eye(4))),
        ("u_min is above u_max", lambda: problem(u_min=[0, 1], u_max=[1, 0])),
        ("u_max must not hold NaN", lambda: problem(u_max=[1, np.nan])),
        ("u_min must have shape", lambda: problem(u_min=[1, 2, 3])),
        ("horizon must be at least 1", lambda: problem(horizon=0)),
        ("horizon must be an integer", lambda: problem(horizon=2.5)),
        ("upper has 'speed'", lambda: problem(cost=d3roc.StateLimits(upper={"speed": 1}))),
        ("lower is above upper", lambda: problem(cost=d3roc.StateLimits({"v": 2}, {"v": 1}))),
        ("x0 must be finite", lambda: solve(x0=[np.nan] * 4)),
        ("x0 must have shape", lambda: solve(x0=np.zeros((2, 2)))),
        ("x0 must be an array of real", lambda: solve(x0=[1j] * 4)),
        ("theta must be finite and not neg", lambda: solve(theta=-1)),
        ("u_init must have shape", lambda: solve(u_init=np.zeros((4, 2)))),
        ("kl_bound must be finite and not neg", lambda: controller(kl_bound=-1)),
        ("search must be one of", lambda: controller(search="grid")),
        ("deadline must be finite and pos", lambda: controller(deadline=0)),
        ("length must be", lambda: d3roc.Car(length=0)),
        ("B must have shape", lambda: d3roc.Linear(np.eye(2), [1, 1])),
        ("dt is needed", lambda: d3roc.CallbackModel(print, 1, 1, integrator="rk4")),
        ("residuals must be", lambda: d3roc.NoiseData(ROWS, ROWS[1:])),
        ("data has too few samples", lambda: d3roc.fit_noise(DATA[:5])),
        ("data has too few samples", lambda: d3roc.fit_noise(DATA[:3], kind="stationary")),
        ("data has too few samples", lambda: d3roc.kl_bound(DATA, NOISE, horizon=5)),
        ("inputs has 'speed'", lambda: d3roc.fit_noise(DATA, inputs=["speed"])),
        ("inputs names a control", lambda: d3roc.fit_noise(DATA, inputs=["steer"])),
        ("p has too few samples", lambda: d3roc.knn_divergence(ROWS[:10], ROWS)),
        ("q must be finite", lambda: d3roc.knn_divergence(ROWS, ROWS * np.inf)),
        ("p and q must have the same", lambda: d3roc.knn_divergence(ROWS, ROWS[:, :2])),
        ("noise has 1 components", lambda: evaluate(noise=d3roc.StationaryNoise(1))),
        ("x0 must have shape", lambda: evaluate(x0=[0])),
        ("the instruction set 'mmx'", lambda: d3roc.set_instruction_set("mmx")),
    ],
)
def test_misuse_names_the_argument(message, call):
    with pytest.raises((ValueError, TypeError), match=f"^{message}"):
        call()


def test_noise_is_refused_for_another_frame_or_step():
    noise = d3roc.fit_noise(DATA, kind="stationary")
    with pytest.raises(ValueError, match="world frame"):
        problem(model=d3roc.Car(noise_frame="body"), noise=noise)
    with pytest.raises(ValueError, match=r"steps of 0\.1 s"):
        problem(model=d3roc.Car(dt=0.05), noise=noise)


def test_a_bound_for_another_horizon_warns():
    with pytest.warns(UserWarning, match="horizon of 9"):
        controller(
            kl_bound=d3roc.KLBound(value=1, horizon=9, method="paper", estimate=1, regions=1)
        )


def test_what_the_core_has_copied_cannot_be_changed():
    with pytest.raises(AttributeError, match="read-only"):
        problem().horizon = 3
    with pytest.raises(ValueError, match="read-only"):
        car.COST.Q[0, 0] = 2


def test_importing_the_package_loads_nothing_heavy():
    heavy = "{'pandas', 'matplotlib', 'rich', 'casadi', 'scipy', 'loky', 'd3roc.studies'}"
    code = f"import sys, d3roc; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
