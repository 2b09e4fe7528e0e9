"""acados as a peer. docs/benchmarks.md says how to install it."""

import contextlib
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from scipy.linalg import block_diag

import d3roc
from peers import BUILD, Array, symbolic_car

Limited = Callable[[casadi.SX, int], casadi.SX]


def is_there() -> bool:
    folder = Path(os.environ.get("ACADOS_WHEEL", BUILD / "acados")) / "acados"
    if not folder.exists():
        print(f"  acados is left out: it is not in {folder.parent}")
        return False
    os.environ["ACADOS_SOURCE_DIR"] = str(folder / "install")
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(folder / "acados_template")
    os.environ["TERA_PATH"] = str(folder / "install" / "bin" / "t_renderer")
    sys.path.append(str(folder))
    return True


def solvers(
    problem: d3roc.Problem, first: d3roc.Plan, limited: Limited, kinds: list[str]
) -> dict[str, Any]:
    if not is_there():
        return {}
    with contextlib.redirect_stdout(io.StringIO()):
        return {f"acados {k}": ConstrainedCar(problem, first, limited, k) for k in kinds}


def tuned(problem: d3roc.Problem, step: casadi.Function, first: d3roc.Plan) -> dict[str, Any]:
    """With both of its usual condensing settings."""
    if not is_there():
        return {}
    with contextlib.redirect_stdout(io.StringIO()):
        return {
            f"acados, {n} blocks": Tracking(problem, step, first, n) for n in (5, problem.horizon)
        }


class Acados:
    def __init__(self, ocp: Any, first: d3roc.Plan) -> None:
        from acados_template import AcadosOcpSolver

        name = ocp.model.name
        ocp.code_export_directory = str(BUILD / name)
        self._solver = AcadosOcpSolver(ocp, json_file=str(BUILD / f"{name}.json"), verbose=False)
        self._first, self.seconds = first, 0.0

    def reset(self) -> None:
        self._solver.reset()
        self._x, self._u = list(self._first.x), list(self._first.u)

    def step(self, x: Array) -> Array:
        """`seconds` is the solver's own time, since its Python wrapper is slow."""
        solver = self._solver
        for name, guess in (("x", self._x), ("u", self._u)):
            for t, value in enumerate(guess):
                solver.set(t, name, np.array(value))
        solver.set(0, "lbx", x)
        solver.set(0, "ubx", x)
        solver.solve()
        self.seconds = float(np.ravel(solver.get_stats("time_tot"))[0])
        for name, guess in (("x", self._x), ("u", self._u)):
            guess[:] = [solver.get(min(t + 1, len(guess) - 1), name) for t in range(len(guess))]
        return np.array(solver.get(0, "u"))


class ConstrainedCar(Acados):
    """With the exact Hessian, mirrored: on this car its Gauss-Newton steps diverge."""

    def __init__(
        self, problem: d3roc.Problem, first: d3roc.Plan, limited: Limited, kind: str
    ) -> None:
        from acados_template import AcadosOcp

        ocp, x, u = AcadosOcp(), casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
        model, bounds, options = ocp.model, ocp.constraints, ocp.solver_options
        model.name, model.x, model.u = f"car_{kind.lower()}", x, u
        model.disc_dyn_expr = symbolic_car(problem.model)(x, u)
        ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
        model.cost_expr_ext_cost_e = casadi.bilin(problem.cost.Q, x) / 2
        model.cost_expr_ext_cost = model.cost_expr_ext_cost_e + casadi.bilin(problem.cost.R, u) / 2
        model.con_h_expr = model.con_h_expr_e = limited(x, 2)
        bounds.lh, bounds.lh_e, bounds.uh, bounds.uh_e = *np.full((2, 2), -1e3), *np.zeros((2, 2))
        bounds.lbu, bounds.ubu, bounds.idxbu = problem.u_min, problem.u_max, np.arange(2)
        bounds.x0 = first.x[0]
        ocp.dims.N, options.tf = problem.horizon, float(problem.horizon)
        options.integrator_type, options.nlp_solver_type = "DISCRETE", kind
        options.hessian_approx, options.regularize_method = "EXACT", "MIRROR"
        options.tol, options.nlp_solver_max_iter = 1e-4, 50
        super().__init__(ocp, first)

    def reset(self) -> None:
        super().reset()
        # No control moves the position at stage 1, or anything at stage 0.
        self._solver.constraints_set(0, "uh", np.array([1e3, 1e3]))
        self._solver.constraints_set(1, "uh", np.array([0, 1e3]))


class Tracking(Acados):
    """As its users tune it for a tracking cost."""

    def __init__(
        self, problem: d3roc.Problem, step: casadi.Function, first: d3roc.Plan, blocks: int
    ) -> None:
        from acados_template import AcadosOcp

        n, m, own = problem.model.n, problem.model.m, problem.cost
        ocp, x, u = AcadosOcp(), casadi.SX.sym("x", n), casadi.SX.sym("u", m)
        model, cost, bounds, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
        model.name, model.x, model.u, model.disc_dyn_expr = (
            f"tracking_{n}_{m}_{blocks}",
            x,
            u,
            step(x, u),
        )
        cost.cost_type = cost.cost_type_e = "LINEAR_LS"
        cost.Vx, cost.Vu, cost.Vx_e = np.eye(n + m, n), np.eye(n + m, m, -n), np.eye(n)
        cost.W, cost.W_e = block_diag(own.Q, own.R), np.array(own.Qf)
        cost.yref_e = np.zeros(n) if own.goal is None else np.array(own.goal)
        cost.yref = np.r_[cost.yref_e, np.zeros(m) if own.u_ref is None else own.u_ref]
        bounds.lbu, bounds.ubu, bounds.idxbu = (
            np.array(problem.u_min),
            np.array(problem.u_max),
            np.arange(m),
        )
        bounds.x0 = first.x[0]
        ocp.dims.N, options.tf = problem.horizon, float(problem.horizon)
        options.integrator_type, options.nlp_solver_type = "DISCRETE", "SQP_RTI"
        options.hessian_approx, options.hpipm_mode = "GAUSS_NEWTON", "SPEED"
        options.qp_solver, options.qp_solver_cond_N = "PARTIAL_CONDENSING_HPIPM", blocks
        options.qp_solver_warm_start, options.ext_fun_compile_flags = 1, "-O2 -march=native"
        super().__init__(ocp, first)
