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


def box_fddp(problem: d3roc.Problem, dynamics: casadi.Function | None = None) -> Any:
    """For the car, or for `dynamics` compiled to C. Qf must equal Q."""
    q, r, u_ref = np.diag(problem.cost.Q), np.diag(problem.cost.R), problem.cost.u_ref
    if dynamics is None:
        model = native().car(q, r, problem.model.length, problem.model.dt)
    else:
        model = native().generated(q, r, u_ref, *_compile(dynamics))
    return native().Mpc(model, problem.horizon, u_ref, problem.u_min, problem.u_max, TOLERANCE)


def _compile(dynamics: casadi.Function) -> list[int]:
    x, u = dynamics.sx_in()
    result = dynamics(x, u)
    slopes = [casadi.densify(casadi.jacobian(result, variable)) for variable in (x, u)]
    generator = casadi.CodeGenerator("dynamics.c")
    generator.add(casadi.Function("model_step", [x, u], [result], {"cse": True}))
    generator.add(casadi.Function("model_jacobians", [x, u], slopes, {"cse": True}))
    source, library = generator.generate(f"{BUILD}/"), BUILD / "dynamics.so"
    command = ["cc", "-O2", "-march=native", "-shared", "-fPIC", source, "-o", library, "-lm"]
    subprocess.run(command, check=True)
    loaded = ctypes.CDLL(str(library))
    functions = loaded.model_step, loaded.model_jacobians
    return [ctypes.cast(function, ctypes.c_void_p).value for function in functions]


def symbolic_car() -> casadi.Function:
    x, u = casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    turn = x[3] * casadi.tan(u[1]) / car.MODEL.length
    rate = casadi.vertcat(x[3] * casadi.cos(x[2]), x[3] * casadi.sin(x[2]), turn, u[0])
    return casadi.Function("car", [x, u], [x + car.MODEL.dt * rate])


class Fatrop:
    """Multiple shooting, warm-started, called through CasADi's buffer interface."""

    def __init__(self, problem: d3roc.Problem) -> None:
        dynamics, horizon = symbolic_car(), problem.horizon
        start = casadi.SX.sym("start", 4)
        states = [casadi.SX.sym(f"x{t}", 4) for t in range(horizon + 1)]
        controls = [casadi.SX.sym(f"u{t}", 2) for t in range(horizon)]
        variables, gaps = [], []
        cost = casadi.bilin(problem.cost.Qf, states[-1]) / 2
        for t, (x, u) in enumerate(zip(states, controls, strict=False)):
            variables += [x, u]
            gaps += [states[t + 1] - dynamics(x, u)] + ([x - start] if t == 0 else [])
            cost += (casadi.bilin(problem.cost.Q, x) + casadi.bilin(problem.cost.R, u)) / 2
        program = {"x": casadi.vertcat(*variables, states[-1]), "p": start, "f": cost}
        program["g"] = casadi.vertcat(*gaps)
        options = {
            "structure_detection": "auto",
            "equality": [True] * program["g"].numel(),
            "print_time": False,
            "calc_lam_p": False,
            "fatrop": {"print_level": 0, "mu_init": 1e-3, "tol": 1e-4},
        }
        self._solver = casadi.nlpsol("mpc", "fatrop", program, options)

        def limits(control: Array, state: float) -> Array:
            return np.append(np.tile(np.append(np.full(4, state), control), horizon), [state] * 4)

        zeros = np.zeros(program["g"].numel())
        self._guess, self._solution = np.zeros((2, program["x"].numel()))
        self._start = np.zeros(4)
        bounds = [limits(problem.u_min, -np.inf), limits(problem.u_max, np.inf), zeros, zeros]
        self._arguments = [self._guess, self._start, *bounds]
        self._buffer, call = self._solver.buffer()
        self._call: Callable[[], None] = call
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, memoryview(argument))
        self._buffer.set_res(0, memoryview(self._solution))
        self.reset()

    def reset(self) -> None:
        self._guess[:] = np.resize(np.append(car.START, [0, 0]), len(self._guess))

    def step(self, x: Array) -> Array:
        self._start[:] = self._guess[:4] = x
        self._call()
        self._guess[:-6], self._guess[-6:] = self._solution[6:], self._solution[-6:]
        return self._solution[4:6].copy()
