"""The other solvers, each set up as its own users would tune it."""

import ctypes
import importlib
import os
import subprocess
import sys
import sysconfig
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import pybind11
from numpy.typing import NDArray

import d3roc
from d3roc.studies import car

Array = NDArray[np.float64]
BUILD = Path(__file__).parents[1] / "build" / "bench"
TOLERANCE = 1e-5  # d3roc.Controller's default


@cache
def native() -> Any:
    """Compiles peers.cpp against Crocoddyl's wheel, unless that is done."""
    source = Path(__file__).with_name("peers.cpp")
    target = BUILD / f"d3roc_peers{sysconfig.get_config_var('EXT_SUFFIX')}"
    if not target.exists() or target.stat().st_mtime < source.stat().st_mtime:
        BUILD.mkdir(parents=True, exist_ok=True)
        prefix = Path(str(metadata.distribution("cmeel-eigen").locate_file("cmeel.prefix")))
        includes = [prefix / "include", prefix / "include/eigen3", pybind11.get_include()]
        # No -march: Eigen's alignment has to match that of Crocoddyl's library.
        command = [os.environ.get("CXX", "c++"), "-O3", "-DNDEBUG", "-std=c++17", "-shared"]
        command += ["-fPIC", "-ffp-contract=fast", "-w", str(source), "-o", str(target)]
        command += [f"-I{path}" for path in [*includes, sysconfig.get_path("include")]]
        command += [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lcrocoddyl"]
        subprocess.run(command, check=True)
    importlib.import_module("crocoddyl")  # loads the libraries that libcrocoddyl needs
    sys.path.insert(0, str(BUILD))
    return importlib.import_module("d3roc_peers")


def box_fddp(
    problem: d3roc.Problem,
    dynamics: casadi.Function | None = None,
    jacobians: casadi.Function | None = None,
) -> Any:
    """For the car, or for `dynamics` compiled to C. Qf must equal Q."""
    q, r, u_ref = np.diag(problem.cost.Q), np.diag(problem.cost.R), problem.cost.u_ref
    if dynamics is None:
        model = native().car(q, r, problem.model.length, problem.model.dt)
    else:
        model = native().generated(q, r, problem.cost.goal, u_ref, *_compile(dynamics, jacobians))
    return native().Mpc(model, problem.horizon, u_ref, problem.u_min, problem.u_max, TOLERANCE)


def linear_ddp(problem: d3roc.Problem) -> Any:
    """Without limits, so it is the plain DDP."""
    q, r = np.diag(problem.cost.Q), np.diag(problem.cost.R)
    model = native().linear(q, r, problem.model.A, problem.model.B)
    return native().Mpc(model, problem.horizon, 0 * r, problem.u_min, problem.u_max, TOLERANCE)


def _compile(dynamics: casadi.Function, jacobians: casadi.Function | None) -> list[int]:
    x, u = dynamics.sx_in()
    result = dynamics(x, u)
    slopes = jacobians(x, u) if jacobians else [casadi.jacobian(result, each) for each in (x, u)]
    slopes = [casadi.densify(slope) for slope in slopes]
    generator = casadi.CodeGenerator("dynamics.c")
    generator.add(casadi.Function("model_step", [x, u], [result], {"cse": True}))
    generator.add(casadi.Function("model_jacobians", [x, u], slopes, {"cse": True}))
    source, library = generator.generate(f"{BUILD}/"), BUILD / f"dynamics{x.numel()}.so"
    command = ["cc", "-O2", "-march=native", "-shared", "-fPIC", source, "-o", library, "-lm"]
    subprocess.run(command, check=True)
    loaded = ctypes.CDLL(str(library))
    functions = loaded.model_step, loaded.model_jacobians
    return [ctypes.cast(function, ctypes.c_void_p).value for function in functions]


def symbolic_car(model: d3roc.Car = car.MODEL) -> casadi.Function:
    x, u = casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    turn = x[3] * casadi.tan(u[1]) / model.length
    rate = casadi.vertcat(x[3] * casadi.cos(x[2]), x[3] * casadi.sin(x[2]), turn, u[0])
    return casadi.Function("car", [x, u], [x + model.dt * rate])


class Fatrop:
    """Multiple shooting, warm-started, called through CasADi's buffer interface."""

    def __init__(
        self,
        problem: d3roc.Problem,
        first: d3roc.Plan | None = None,
        limited: Callable[[casadi.SX, int], casadi.SX] | None = None,
    ) -> None:
        """`limited(x, t)` is kept at or below zero at each stage after the first."""
        dynamics, horizon, self._first = symbolic_car(problem.model), problem.horizon, first
        path, usual = casadi.SX.sym("path", 4, horizon + 1), casadi.SX.sym("usual", 2, horizon)
        start = casadi.SX.sym("start", 4)
        states = [casadi.SX.sym(f"x{t}", 4) for t in range(horizon + 1)]
        controls = [casadi.SX.sym(f"u{t}", 2) for t in range(horizon)]
        variables, rows, is_equality = [], [], []
        cost = casadi.bilin(problem.cost.Qf, states[-1] - path[:, -1]) / 2
        for t, x in enumerate(states):
            equal, below = (
                [x - start] if t == 0 else [],
                [limited(x, t)] if limited and t > 0 else [],
            )
            variables += [x, *controls[t : t + 1]]
            if t < horizon:
                equal.insert(0, states[t + 1] - dynamics(x, controls[t]))
                cost += casadi.bilin(problem.cost.Q, x - path[:, t]) / 2
                cost += casadi.bilin(problem.cost.R, controls[t] - usual[:, t]) / 2
            rows += equal + below
            is_equality += [True] * 4 * len(equal) + [False] * sum(h.numel() for h in below)
        parameters = casadi.vertcat(start, casadi.vec(path), casadi.vec(usual))
        program = {"x": casadi.vertcat(*variables), "p": parameters, "f": cost}
        program["g"] = casadi.vertcat(*rows)
        options = {
            "structure_detection": "auto",
            "equality": is_equality,
            "print_time": False,
            "calc_lam_p": False,
            "fatrop": {"print_level": 0, "mu_init": 1e-3, "tol": 1e-4},
        }
        self._solver = casadi.nlpsol("mpc", "fatrop", program, options)

        def limits(control: Array, state: float) -> Array:
            return np.append(np.tile(np.append(np.full(4, state), control), horizon), [state] * 4)

        zeros = np.zeros(program["g"].numel())
        self._guess, self._solution = np.zeros((2, program["x"].numel()))
        self._start = np.zeros(parameters.numel())
        bounds = [
            limits(problem.u_min, -np.inf),
            limits(problem.u_max, np.inf),
            np.where(is_equality, 0, -np.inf),
            zeros,
        ]
        self._arguments = [self._guess, self._start, *bounds]
        self._buffer, call = self._solver.buffer()
        self._call: Callable[[], None] = call
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, memoryview(argument))
        self._buffer.set_res(0, memoryview(self._solution))
        self.reset()

    def reset(self) -> None:
        self._guess[:] = np.resize(np.append(car.START, [0, 0]), len(self._guess))
        if self._first is not None:
            self.start_from(self._first.x, self._first.u)

    def start_from(self, x: Array, u: Array) -> None:
        self._guess[:] = np.append(np.hstack([x[:-1], u]), x[-1])

    def step(self, x: Array, path: Array | None = None, usual: Array | None = None) -> Array:
        self._start[:4] = self._guess[:4] = x
        if path is not None:
            self._start[4:] = np.append(path, usual)
        self._call()
        self._guess[:-6], self._guess[-6:] = self._solution[6:], self._solution[-6:]
        return self._solution[4:6].copy()
