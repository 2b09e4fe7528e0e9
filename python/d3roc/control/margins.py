"""The margins of chance constraints: as a step takes them, and what to say if one is too wide."""

import math

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control.plan import Plan
from d3roc.control.problem import Problem


class StepMargins:
    """From `step(margin=)` to a margin for each of the core's constraints."""

    def __init__(self, problem: Problem) -> None:
        self._count = len(problem.constraints)
        self._owners = np.array([owner for owner, _ in problem.constraint_names], dtype=np.intp)
        is_chance = np.array([each is not None for each in problem.probability], dtype=bool)
        # NaN leaves a constraint as it is.
        self._factors = np.where(is_chance | ~is_chance.any(), 1.0, np.nan)[self._owners]

    def __call__(self, margin: ArrayLike) -> Array:
        if not (isinstance(margin, float) and 0 <= margin < math.inf):
            if np.ndim(margin) > 0:
                return self._each(margin)
            margin = _checks.number(margin, "margin", zero=True)
        return self._factors * margin

    def _each(self, margin: ArrayLike) -> Array:
        given = _checks.with_holes(margin, "margin")
        if given.shape != (self._count,):
            raise ValueError(
                f"margin must be one number, or one for each of the {self._count} constraints"
            )
        return given[self._owners]


def wide_margin(plan: Plan, bound: float, margin: float | None) -> str:
    cause = (
        "the margins of the chance constraints are too wide for the task"
        if plan.breach is None
        else f"the margin of {plan.breach.name} is too wide for the task: it is met with a "
        f"probability of {plan.probability:.3g}"
    )
    remedies = "a lower probability, or limits that leave the controls more room"
    if margin is not None:
        return f"{cause}. Try a margin below {margin:g}, {remedies}"
    if bound > 0:
        return (
            f"{cause}. They hold for every noise within a kl_bound of {bound:.3g}. Try margin=3, "
            f"the margin that `tune` finds, a smaller kl_bound, {remedies}"
        )
    return f"{cause}. Try {remedies}"
