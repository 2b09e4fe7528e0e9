"""The result of a solve or a control step."""

import math
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from d3roc import _core
from d3roc._checks import Array
from d3roc.control.history import History
from d3roc.control.problem import Problem
from d3roc.estimation.belief import Belief, to_beliefs
from d3roc.estimation.faults import Fault, to_faults


class Status(Enum):
    """Why a solve ended."""

    CONVERGED = 0
    """A full step would lower the objective by less than the tolerance."""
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
    INFEASIBLE = 6
    """No plan meets the constraints. This one breaks them least, and `breach` says where."""


class Fallback(Enum):
    """What a controller resorted to when its search failed."""

    NONE = 0
    SMALLER_THETA = 1
    """Every θ of the search failed; this plan is for a smaller one, perhaps zero."""
    PREVIOUS_PLAN = 2
    """No solve worked; this is the last plan's feedback policy, one step on."""
    SAFEGUARD = 3
    """The warm start was trapped in a poor minimum; this plan came from another start."""


class Breach(NamedTuple):
    """Where a plan breaks a constraint most, or else falls shortest of its probability."""

    constraint: int
    """Its position in the problem's `constraints`."""
    name: str
    stage: int


@dataclass(slots=True, eq=False)
class Plan:
    """The policy `u[t] + K[t] @ (state - x[t])`. Its arrays are its own.

    Attributes:
        x, u, K: Of shapes (N + 1, n), (N, m) and (N, m, n).
        theta: The risk sensitivity; zero is iLQG.
        risk: The policy's entropic risk: exact for linear-quadratic problems, else local.
            risk + d/θ bounds the expected cost over the KL ball in the same sense.
        objective: What the solver lowered at every iteration. It is risk + d/θ, with the noise's
            part perhaps expanded about an earlier iterate, plus a penalty if there is a `breach`.
        iterations: DDP iterations of the solve that gave this plan.
        ok: The plan is safe to apply: finite, within the limits and a true rollout.
        fallback: What the controller resorted to, if anything.
        cost: Of the trajectory itself, without noise.
        violation: The greatest h of any constraint, at the stages that a control can still move.
        breach: Set if a constraint or its probability is not met there, whatever the status.
        probability: The least with which a chance constraint is met there; None without one. It
            holds for the whole KL ball, or with `margin=` for the reference noise.
        history: The iterations that led here, if `history=True` asked for them.
        progress: The distance along the `Path` that it follows; None without one.
        faults: What the estimator finds wrong at this step; empty if nothing. `status` and `ok`
            speak of the solve alone, so check this too.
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
    violation: float = 0.0
    breach: Breach | None = None
    # The problem, what the core keeps beyond the fields above, and the forecast once it is made.
    _origin: tuple[Problem | None, Array | None, tuple[Array, Array] | None] = field(
        default=(None, None, None), repr=False
    )
    probability: float | None = None
    history: History | None = field(default=None, repr=False)
    # The belief and the outlook as the core gave them, and the belief once it is unpacked.
    _sensing: Any = field(default=None, repr=False)
    _belief: Belief | None = field(default=None, repr=False)
    # The core's name for the path, the progress on it and the elapsed steps; None if all are usual.
    _pace: tuple[int, float, float] | None = field(default=None, repr=False)
    progress: float | None = field(default=None, repr=False)
    faults: tuple[Fault, ...] = ()

    @property
    def belief(self) -> Belief | None:
        """What the filter made of this step's measurement; None for a plain state."""
        problem = self._origin[0]
        if self._belief is None and self._sensing is not None and problem is not None:
            self._belief = to_beliefs(self._sensing[0], problem, 0)
        return self._belief

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates of the problem's `varying` parameters that it was made with."""
        estimates = {} if self.belief is None else self.belief.parameters
        return {name: float(value) for name, value in estimates.items()}

    @property
    def disturbance(self) -> Array:
        """(N, c): the noise that the plan expects, from the learned mean and from its memory."""
        return self._forecast()[0]

    @property
    def covariance(self) -> Array:
        """(N + 1, n, n): of the true state under this policy, the estimate's error included.

        It is worked out when first asked for.
        """
        return self._forecast()[1]

    @property
    def noise_scale(self) -> Array:
        """(c,): the noise's standard deviations as multiples of the fitted; 1 without `adapt`.

        With a filter it is (k,), for each sensor's innovations.
        """
        problem, inner, _ = self._origin
        if (belief := self.belief) is not None and belief.scale.size:
            return belief.scale.copy() if self._sensing[4] else np.ones(belief.scale.size)
        size = self.disturbance.shape[1] if problem is None else problem.noise.size
        return np.ones(size) if inner is None else inner[size : 2 * size].copy()

    def _forecast(self) -> tuple[Array, Array]:
        problem, inner, forecast = self._origin
        if forecast is not None:
            return forecast
        if problem is None:
            raise ValueError("this plan was not made by a solve, so it has no forecast")
        if self.ok:
            forecast = _core.forecast(problem.native, self.native)
        else:
            steps, n = len(self.u), problem.model.n
            forecast = (
                np.full((steps, problem.noise.size), np.nan),
                np.full((steps + 1, n, n), np.nan),
            )
        self._origin = problem, inner, forecast
        return forecast

    @property
    def native(self) -> "_core.RawPlan":
        outcome = self.theta, self.risk, self.objective, self.iterations, self.status.value, self.ok
        return (
            self.x,
            self.u,
            self.K,
            *outcome,
            self.fallback.value,
            self.cost,
            self.violation,
            -1,
            -1,
            self._origin[1],
            self.probability,
            False,
            self._sensing,
            self._pace,
            None,
        )

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        # The problem stays behind, since it may hold functions that do not pickle.
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        problem, inner, forecast = self._origin
        return None, {
            **state,
            "_belief": self.belief,
            "_origin": (None, inner, self._forecast() if problem else forecast),
        }

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for each in fields(self):
            setattr(self, each.name, state[1].get(each.name, each.default))


_STATUSES = tuple(Status)
_FALLBACKS = tuple(Fallback)


def to_plan(raw: "_core.RawPlan", problem: Problem | None = None) -> Plan:
    (
        x,
        u,
        gains,
        theta,
        risk,
        objective,
        iterations,
        status,
        ok,
        fallback,
        cost,
        violation,
        constraint,
        stage,
        inner,
        probability,
        _,
        sensing,
        pace,
        faults,
    ) = raw
    breach = (
        None
        if stage < 0 or problem is None
        else Breach(*problem.constraint_names[constraint], stage)
    )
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
        violation,
        breach,
        (problem, inner, None),
        probability,
        None,
        sensing,
        None,
        pace,
        pace[1] if pace and pace[0] else None,
        () if faults is None or problem is None else to_faults(faults, problem),
    )
