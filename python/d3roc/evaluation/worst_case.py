"""The noise inside the KL ball that costs a plan the most, for stress tests."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.control.path import Path, horizon_on
from d3roc.control.plan import Plan
from d3roc.control.problem import Problem
from d3roc.noise import KLBound, NoiseModel

MAX_NOISE_ENTRIES = 5000


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A Gaussian over the noise of the whole horizon: shifted, widened and correlated in time.

    Exact for linear-quadratic problems; otherwise it holds for the expansion along the plan.

    Attributes:
        mean: (horizon, c).
        covariance: (horizon × c, horizon × c), one step after another.
        kl_divergence: From the reference. Below the bound only if no noise can raise the cost.
        expected_cost: Of the plan's policy under this noise.
        theta: The tilt: this density is the reference's times exp(θ J), normalised.
        is_of_innovations: For a plan from a filter. The noise is then its whitened innovations,
            with a column for each sensor.
    """

    mean: Array = field(repr=False)
    _factor: Array = field(repr=False)
    kl_divergence: float
    expected_cost: float
    theta: float
    is_of_innovations: bool = False

    @property
    def covariance(self) -> Array:
        """Of the noise over the whole horizon, as (horizon × c, horizon × c)."""
        return self._factor @ self._factor.T

    def sample(self, count: int, rng: np.random.Generator | int | None = None) -> Array:
        """Returns noise sequences, of shape (count, horizon, c)."""
        size = (_checks.whole(count, "count", 1), self.mean.size)
        _checks.require_memory(24 * size[0] * size[1], f"a count of {count:,}")
        shocks = np.random.default_rng(rng).standard_normal(size)
        return self.mean + (shocks @ self._factor.T).reshape(count, *self.mean.shape)


def worst_case_noise(
    problem: Problem,
    plan: Plan,
    *,
    kl_bound: KLBound | float,
    reference: ArrayLike | Path | None = None,
    u_reference: ArrayLike | None = None,
) -> WorstCase:
    """The distribution within `kl_bound` of the reference noise that is worst for `plan`'s policy.

    It works for any plan, iLQG's too. Give the references that the plan was made with.

    Returns:
        That distribution, with the expected cost under it.

    Raises:
        ValueError: If the plan is not ok or is for another problem, or the horizon is too long.
    """
    _checks.instance(problem, "problem", Problem)
    if not _checks.instance(plan, "plan", Plan).ok:
        raise ValueError("plan is not ok, so it has no policy to test")
    bound = kl_bound.value if isinstance(kl_bound, KLBound) else kl_bound
    bound = _checks.number(bound, "kl_bound", zero=True)
    horizon, noise = problem.horizon, problem.noise
    _checks.shaped(plan.K, "plan.K", (horizon, problem.model.m, problem.model.n))
    if horizon * noise.size > MAX_NOISE_ENTRIES:
        raise ValueError(f"horizon × noise size must be at most {MAX_NOISE_ENTRIES}")

    if isinstance(reference, Path):
        _, reference, needed = horizon_on(reference, problem, plan.x[0], plan.progress)
        if detour := plan.native.get("detour"):
            reference, needed = detour[0].reshape(plan.x.shape), detour[1].reshape(plan.u.shape)
        u_reference = needed if u_reference is None else u_reference
    elif plan.progress is not None and reference is None:
        raise ValueError("plan follows a Path: give that as reference=")
    problem = problem.accepting(plan.step_parameters)
    target = problem.stages.states(reference, "reference")
    commands = problem.stages.controls(u_reference, "u_reference")
    local = _core.expand_plan(problem.native, plan.native, target, commands)
    slope, curvature = _cost_of_shocks(local, plan.K)
    spectrum, axes = np.linalg.eigh(curvature)
    spectrum, gradient = np.maximum(spectrum, 0), slope @ axes
    theta = _find_tilt(spectrum, gradient, bound)
    variance, shift, divergence = _tilt(theta, spectrum, gradient)

    has_filter = plan.belief is not None and plan.belief.scale.size > 0
    if has_filter:
        bias, to_noise = np.zeros((horizon, len(axes) // horizon)), axes
    else:
        bias, to_noise = local["noise_mean"], _noise_of_shocks(noise, local["noise_root"]) @ axes
    return WorstCase(
        bias + (to_noise @ shift).reshape(bias.shape),
        to_noise * np.sqrt(variance),
        divergence,
        float(local["cost"] + gradient @ shift + spectrum @ (variance + shift**2) / 2),
        theta,
        has_filter,
    )


def _noise_of_shocks(noise: NoiseModel, roots: Array) -> Array:
    """How standard normal shocks make the noise of the whole horizon, one step after another."""
    steps = np.arange(len(roots))
    lag = np.subtract.outer(steps, steps)[:, None, :]
    echo = (lag == 0) + (lag > 0) * noise.kappa[:, None] * noise.rho[:, None] ** np.maximum(
        lag - 1, 0
    )
    response: Array = np.einsum("tjs,sjk->tjsk", echo, roots)
    return response.reshape(roots[..., 0].size, -1)


def _cost_of_shocks(local: dict[str, Any], gains: Array) -> tuple[Array, Array]:
    """What the policy's cost gains from standard normal shocks e: slope·e + eᵀ curvature e / 2."""
    horizon, size, c = local["noise_factor"].shape
    gains = np.concatenate([gains, local["inner_gains"]], axis=2)
    m = gains.shape[1]
    state = np.zeros((size, horizon * c))  # with the commands sent and the disturbance
    slope, curvature = np.zeros(horizon * c), np.zeros((horizon * c, horizon * c))
    for t in range(horizon + 1):
        control = gains[t] @ state if t < horizon else np.zeros((m, horizon * c))
        joint = np.vstack([state[: local["gradient"].shape[1] - m], control])
        slope += local["gradient"][t] @ joint
        curvature += joint.T @ local["hessian"][t] @ joint
        if t < horizon:
            state = local["a"][t] @ state + local["b"][t] @ control
            state[:, t * c : (t + 1) * c] += local["noise_factor"][t]
    return slope, curvature


def _tilt(theta: float, spectrum: Array, gradient: Array) -> tuple[Array, Array, float]:
    """Along each axis, the tilted variance and mean; and the whole divergence."""
    variance = 1 / (1 - theta * spectrum)
    shift = theta * gradient * variance
    return variance, shift, float(np.sum(variance - 1 - np.log(variance) + shift**2) / 2)


def _find_tilt(spectrum: Array, gradient: Array, bound: float) -> float:
    from scipy.optimize import brentq

    if bound == 0 or not (spectrum.any() or gradient.any()):
        return 0.0
    # At either of these the divergence is past the bound.
    limits = [(1 - 1 / (4 * bound + 4)) / spectrum.max()] if spectrum.any() else []
    limits += [2 * np.sqrt(bound) / np.linalg.norm(gradient)] if gradient.any() else []
    upper = float(min(limits))
    return float(
        brentq(
            lambda theta: _tilt(theta, spectrum, gradient)[2] - bound, 0, upper, xtol=1e-15 * upper
        )
    )
