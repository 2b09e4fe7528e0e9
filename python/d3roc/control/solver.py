"""Risk-sensitive DDP for given values of θ."""

from collections.abc import Sequence
from typing import overload

from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.control.plan import Plan, to_plan
from d3roc.control.problem import Problem


@overload
def solve(
    problem: Problem,
    x0: ArrayLike,
    *,
    theta: float = ...,
    u_init: ArrayLike | None = ...,
    reference: ArrayLike | None = ...,
    noise_gradient: bool = ...,
    max_iterations: int = ...,
    tolerance: float = ...,
    threads: int | None = ...,
) -> Plan: ...
@overload
def solve(
    problem: Problem,
    x0: ArrayLike,
    *,
    theta: Sequence[float] | Array,
    u_init: ArrayLike | None = ...,
    reference: ArrayLike | None = ...,
    noise_gradient: bool = ...,
    max_iterations: int = ...,
    tolerance: float = ...,
    threads: int | None = ...,
) -> list[Plan]: ...
def solve(
    problem: Problem,
    x0: ArrayLike,
    *,
    theta: float | Sequence[float] | Array = 0.0,
    u_init: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    noise_gradient: bool = True,
    max_iterations: int = 500,
    tolerance: float = 1e-10,
    threads: int | None = None,
) -> Plan | list[Plan]:
    """Minimises the entropic risk (1/θ) log E exp(θ J). Numerical failure is a status.

    Args:
        theta: The risk sensitivity; zero is iLQG. A sequence gives a list of plans, solved
            together in SIMD lanes.
        u_init: The first guess, (horizon, m) or one control for all stages.
        reference: A goal (n,) or a trajectory (horizon + 1, n), in place of the cost's goal.
        noise_gradient: Let the plan seek quiet ground. False freezes the covariance, as the paper
            does.
        tolerance: Converged when a full step promises less than this share of the risk.
        threads: For more than 64 values of θ; by default all cores. The plans do not depend on it.
    """
    _checks.instance(problem, "problem", Problem)
    n, m, horizon = problem.model.n, problem.model.m, problem.horizon
    thetas = _checks.real_array(theta, "theta")
    if thetas.ndim > 1:
        raise ValueError(f"theta must be a number or a sequence, not of shape {thetas.shape}")
    guess = None if u_init is None else _checks.shaped(u_init, "u_init", (horizon, m), (m,))
    raw = _core.solve(
        problem._native,
        _checks.shaped(x0, "x0", (n,)),
        problem._reference(reference, horizon),
        guess if guess is None or guess.ndim == 2 else guess[None].repeat(horizon, axis=0),
        thetas.ravel().tolist(),
        solver_settings(max_iterations, tolerance, noise_gradient),
        _checks.thread_count(threads),
    )
    return [to_plan(plan) for plan in raw] if thetas.ndim else to_plan(raw[0])


def solver_settings(
    max_iterations: int, tolerance: float, noise_gradient: bool
) -> _core.SolverSettings:
    return _core.SolverSettings(
        _checks.whole(max_iterations, "max_iterations", 0),
        _checks.number(tolerance, "tolerance", zero=True),
        bool(noise_gradient),
    )
