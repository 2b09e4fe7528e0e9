"""The result of a solve or a control step."""

import math
from dataclasses import dataclass, field
from enum import Enum

from d3roc import _core
from d3roc._checks import Array


class Status(Enum):
    """Why a solve ended."""

    CONVERGED = 0
    """The feed-forward term is within tolerance."""
    MAX_ITERATIONS = 1
    """Still improving. Raise `max_iterations`, or let the next step carry on."""
    STALLED = 2
    """No step improves the plan: θ is near breakdown, there is a kink, or a Jacobian is wrong."""
    DEADLINE = 3
    """Another iteration would not have fitted."""
    BREAKDOWN = 4
    """θ is so large that the risk is infinite. Lower it."""
    NUMERICAL_ERROR = 5
    """The model, the cost or the noise gave NaN or overflowed."""


class Fallback(Enum):
    """What a controller resorted to when its search failed."""

    NONE = 0
    SMALLER_THETA = 1
    """Every θ of the search failed; this plan is for a smaller one, perhaps zero."""
    PREVIOUS_PLAN = 2
    """No solve worked; this is the last plan's feedback policy, one step on."""
    SAFEGUARD = 3
    """The search's plan was trapped or gave the task up; this one was made afresh from iLQG's."""


@dataclass(slots=True, eq=False)
class Plan:
    """The policy `u[t] + K[t] @ (state - x[t])`. Its arrays are its own.

    Attributes:
        x, u, K: Of shapes (N + 1, n), (N, m) and (N, m, n).
        theta: The risk sensitivity; zero is iLQG.
        risk: The policy's entropic risk: exact for linear-quadratic problems, else local.
        objective: risk + d/θ, which bounds the expected cost over the KL ball in the same sense.
        iterations: DDP iterations of the solve that gave this plan.
        ok: The plan is safe to apply: finite, within the limits and a true rollout.
        fallback: What the controller resorted to, if anything.
        cost: Of the trajectory itself, without noise.
    """

    x: Array = field(repr=False)
    u: Array = field(repr=False)
    K: Array = field(repr=False)
    theta: float
    risk: float
    objective: float
    iterations: int
    status: Status
    ok: bool
    fallback: Fallback
    cost: float = math.nan


_STATUSES = tuple(Status)
_FALLBACKS = tuple(Fallback)


def to_plan(raw: "_core.RawPlan") -> Plan:
    x, u, gains, theta, risk, objective, iterations, status, ok, fallback, cost = raw
    return Plan(
        x,
        u,
        gains,
        theta,
        risk,
        objective,
        iterations,
        _STATUSES[status],
        ok,
        _FALLBACKS[fallback],
        cost,
    )
