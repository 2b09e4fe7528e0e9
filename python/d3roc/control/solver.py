"""Risk-sensitive DDP for given values of θ."""

from collections.abc import Sequence
from typing import overload

from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.control.history import CAPACITY, History
from d3roc.control.path import Path, horizon_on
from d3roc.control.plan import Plan, to_plan
from d3roc.control.problem import ParameterValues, Problem
from d3roc.models.base import padded_states


@overload
def solve(
    problem: Problem,
    x0: ArrayLike,
    *,
    theta: float = ...,
    u_init: ArrayLike | None = ...,
    x_init: ArrayLike | None = ...,
    reference: ArrayLike | Path | None = ...,
    u_reference: ArrayLike | None = ...,
    applied: ArrayLike | None = ...,
    parameters: ParameterValues | None = ...,
    margin: float | None = ...,
    noise_gradient: bool = ...,
    max_iterations: int = ...,
    tolerance: float = ...,
    threads: int | None = ...,
    history: bool = ...,
) -> Plan: ...
@overload
def solve(
    problem: Problem,
    x0: ArrayLike,
    *,
    theta: Sequence[float] | Array,
    u_init: ArrayLike | None = ...,
    x_init: ArrayLike | None = ...,
    reference: ArrayLike | Path | None = ...,
    u_reference: ArrayLike | None = ...,
    applied: ArrayLike | None = ...,
    parameters: ParameterValues | None = ...,
    margin: float | None = ...,
    noise_gradient: bool = ...,
    max_iterations: int = ...,
    tolerance: float = ...,
    threads: int | None = ...,
    history: bool = ...,
) -> list[Plan]: ...
def solve(
    problem: Problem,
    x0: ArrayLike,
    *,
    theta: float | Sequence[float] | Array = 0.0,
    u_init: ArrayLike | None = None,
    x_init: ArrayLike | None = None,
    reference: ArrayLike | Path | None = None,
    u_reference: ArrayLike | None = None,
    applied: ArrayLike | None = None,
    parameters: ParameterValues | None = None,
    margin: float | None = None,
    noise_gradient: bool = True,
    max_iterations: int = 500,
    tolerance: float = 1e-10,
    threads: int | None = None,
    history: bool = False,
) -> Plan | list[Plan]:
    """Solves one risk-sensitive (LEQG) problem, which minimises (1/θ) log E exp(θ J).

    Args:
        theta: The risk sensitivity; zero is iLQG. A sequence gives a list of plans, solved
            together in SIMD lanes.
        u_init: Controls to start from, (horizon, m) or one for all stages. Without a guess,
            several are tried.
        x_init: States to start near, (horizon + 1, n) or one for all. They need not be a rollout.
        reference: A goal (n,), a trajectory (horizon + 1, n) or a `Path`, in place of the cost's
            goal.
        u_reference: A control (m,) or one for each stage, in place of the cost's `u_ref`.
        applied: For `du_max`, `ChangeCost` and `delay_steps`: the command sent before, or a row for
            each step of delay, oldest first. By default the nominal command.
        parameters: Values by name, each one for all stages or one for each.
        margin: Standard deviations by which chance constraints are tightened. By default that of
            the reference noise itself, since a solve has no KL bound.
        noise_gradient: Let the plan seek places with less noise. False freezes the covariance, as
            the paper does.
        tolerance: Converged when a full step promises less than this share of the risk.
        threads: For more than 64 values of θ; by default all cores. The plans do not depend on it.
        history: Record the iterations, in `Plan.history`. Each θ is then solved by itself.

    Returns:
        A plan, or a list with one for each θ. A numerical failure is the plan's `status`.

    Raises:
        ValueError: If an argument has the wrong shape or is not finite.

    Examples:
        >>> model, noise = d3roc.Linear([[1]], [[1]]), d3roc.StationaryNoise([0.1])
        >>> problem = d3roc.Problem(model, d3roc.QuadraticCost([1], [1]), noise, horizon=1)
        >>> [plan.u.round(3).item() for plan in d3roc.solve(problem, [1], theta=[0, 5])]
        [-0.5, -0.667]
    """
    problem = _checks.instance(problem, "problem", Problem).accepting(parameters)
    thetas = _checks.real_array(theta, "theta")
    if thetas.ndim > 1:
        raise ValueError(f"theta must be a number or a sequence, not of shape {thetas.shape}")
    numbers = (problem.horizon + 1) * (problem.model.n + 1) * (problem.model.m + 1)
    _checks.require_memory(thetas.size * (16 * numbers + 1000), f"{thetas.size:,} values of theta")
    start = _checks.shaped(padded_states(problem.model, x0), "x0", (problem.model.n,))
    progress = None
    if isinstance(reference, Path):
        progress, reference, needed = horizon_on(reference, problem, start)
        u_reference = needed if u_reference is None else u_reference
    raw, histories = _core.solve(
        problem.native,
        start,
        problem.stages.states(reference, "reference"),
        problem.stages.controls(u_init, "u_init"),
        thetas.ravel().tolist(),
        solver_settings(max_iterations, tolerance, noise_gradient, margin),
        _checks.thread_count(threads),
        problem.stages.controls(u_reference, "u_reference"),
        problem.stages.states(x_init, "x_init"),
        problem.stages.controls(applied, "applied", problem.native.commands),
        problem.stages.parameters(parameters),
        CAPACITY if history else 0,
    )
    plans = [to_plan(plan, problem) for plan in raw]
    for plan, rows in zip(plans, histories, strict=False):
        plan.history = History.from_rows(rows)
    for plan in plans if progress is not None else ():
        plan.progress = progress
    for plan in plans[:1]:
        problem.model.check_stiffness(plan.x[:-1], plan.u, stacklevel=3)
    return plans if thetas.ndim else plans[0]


def solver_settings(
    max_iterations: int, tolerance: float, noise_gradient: bool, margin: float | None = None
) -> _core.SolverSettings:
    return _core.SolverSettings(
        _checks.whole(max_iterations, "max_iterations", 0),
        _checks.number(tolerance, "tolerance", zero=True),
        bool(noise_gradient),
        None if margin is None else _checks.number(margin, "margin", zero=True),
    )
