"""The result of a solve or a control step."""

import math
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, NamedTuple, cast

import numpy as np

from d3roc import _core
from d3roc._checks import Array
from d3roc.compat.pickles import upgraded_plan_state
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
    """The result of a solve or of an MPC step.

    It is the feedback policy `u[t] + K[t] @ (state - x[t])`. Its arrays are its own.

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
    # What the core gave beyond the fields above.
    _details: Any = field(default=None, repr=False)
    probability: float | None = None
    history: History | None = field(default=None, repr=False)
    _problem: Problem | None = field(default=None, repr=False)
    # These two are worked out when they are first asked for.
    _belief: Belief | None = field(default=None, repr=False)
    _predicted: tuple[Array, Array] | None = field(default=None, repr=False)
    progress: float | None = field(default=None, repr=False)
    faults: tuple[Fault, ...] = ()
    _margins: Array | None = field(default=None, repr=False)

    @property
    def belief(self) -> Belief | None:
        """What the filter made of this step's measurement; None for a plain state."""
        problem = self._problem
        if self._belief is None and problem is not None and "packed_belief" in self._details:
            raw = _core.unpack_belief(problem.native, self._details["packed_belief"])
            self._belief = to_beliefs(raw, problem.system, 0)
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
        details = self._details or {}
        if (belief := self.belief) is not None and belief.scale.size:
            return belief.scale.copy() if details["adapts"] else np.ones(belief.scale.size)
        size = self.disturbance.shape[1] if self._problem is None else self._problem.noise.size
        return np.array(details["inner"][size : 2 * size]) if "inner" in details else np.ones(size)

    @property
    def margins(self) -> Array:
        """(constraints,): the standard deviations by which each constraint is tightened.

        A constraint of several limits has a margin for each, and shows the widest.
        """
        if self._margins is None:
            problem = self._problem
            self._margins = np.zeros(0 if problem is None else len(problem.constraints))
            if problem is not None and "margins" in self._details:
                owners = [owner for owner, _ in problem.constraint_names]
                np.maximum.at(self._margins, owners, np.frombuffer(self._details["margins"]))
        return self._margins

    @property
    def step_parameters(self) -> dict[str, Array]:
        """The parameters that it was made with, by name, as (N + 1, size). A pickle drops them."""
        if (problem := self._problem) is None or not problem.stages.places:
            return {}
        count = len(problem.native.parameters.names)
        first = 2 * problem.noise.size + problem.native.commands * problem.model.m
        rows = self._details["inner"][first : first + count * len(self.x)].reshape(-1, count)
        return {name: rows[:, places[0]] for name, places in problem.stages.places.items()}

    def _forecast(self) -> tuple[Array, Array]:
        if self._predicted is not None:
            return self._predicted
        if (problem := self._problem) is None:
            raise ValueError("this plan was not made by a solve, so it has no forecast")
        if self.ok:
            self._predicted = _core.forecast(problem.native, self.native)
        else:
            steps, n = len(self.u), problem.model.n
            self._predicted = (
                np.full((steps, problem.noise.size), np.nan),
                np.full((steps + 1, n, n), np.nan),
            )
        return self._predicted

    @property
    def native(self) -> "_core.RawPlan":
        own = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        own |= {"status": self.status.value, "fallback": self.fallback.value}
        return cast("_core.RawPlan", (self._details or {}) | own)

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        # The problem stays behind, since it may hold functions that do not pickle.
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        predicted = self._forecast() if self._problem else self._predicted
        derived = {"_belief": self.belief, "_predicted": predicted, "_margins": self.margins}
        return None, state | derived | {"_problem": None}

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        known = upgraded_plan_state(state[1])
        for each in fields(self):
            setattr(self, each.name, known.get(each.name, each.default))


_STATUSES = tuple(Status)
_FALLBACKS = tuple(Fallback)
_PLAIN_FIELDS = (
    "x",
    "u",
    "K",
    "theta",
    "risk",
    "objective",
    "iterations",
    "ok",
    "cost",
    "violation",
)


def to_plan(raw: "_core.PlanFields", problem: Problem | None = None) -> Plan:
    x, u, K, theta, risk, objective, iterations, status, ok, fallback, cost, excess, details = raw
    plan = Plan(
        x, u, K, theta, risk, objective, iterations, _STATUSES[status], ok, _FALLBACKS[fallback],
        cost, excess, None, details, details.get("probability"), None, problem,
    )  # fmt: skip
    if "place" in details:
        plan.progress = details["place"][1]
    if "breach" in details and problem is not None:
        constraint, stage = details["breach"]
        plan.breach = Breach(*problem.constraint_names[constraint], stage)
    if "faults" in details and problem is not None:
        plan.faults = to_faults(details["faults"], problem.system)
    return plan
