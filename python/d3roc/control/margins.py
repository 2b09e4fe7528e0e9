"""The margin setting of a controller, and what to say if a margin is too wide or too narrow."""

from typing import Final, Literal

from d3roc import _checks
from d3roc.control.plan import Plan
from d3roc.control.problem import Problem

ONLINE: Final = "online"
Margin = float | Literal["online"] | None


def checked_margin(margin: Margin) -> Margin:
    if not isinstance(margin, str):
        return None if margin is None else _checks.number(margin, "margin", zero=True)
    if margin != ONLINE:
        raise ValueError(f'margin must be "online" or a number of standard deviations: {margin!r}')
    return ONLINE


def require_chance_constraint(problem: Problem) -> None:
    if not any(problem.probability):
        raise ValueError(
            'margin="online" needs chance constraints: give the problem constraints and a '
            "probability"
        )


def wide_margin(plan: Plan, bound: float, margin: Margin) -> str:
    cause = (
        "the margins of the chance constraints are too wide for the task"
        if plan.breach is None
        else f"the margin of {plan.breach.name} is too wide for the task: it is met with a "
        f"probability of {plan.probability:.3g}"
    )
    remedies = "a lower probability, or limits that leave the controls more room"
    if isinstance(margin, str):
        return f"{cause}. The noise or the model's error is now that large. Try {remedies}"
    if margin is not None:
        return f"{cause}. Try a margin below {margin:g}, {remedies}"
    if bound > 0:
        return (
            f"{cause}. They hold for every noise within a kl_bound of {bound:.3g}. Try "
            f'margin="online", margin=3, a smaller kl_bound, {remedies}'
        )
    return f"{cause}. Try {remedies}"


def narrow_margin(plan: Plan, problem: Problem, term: int) -> str:
    owner, name = problem.constraint_names[term]
    risk = 1 - problem.native.step_probability(term)
    return (
        f"the margin of {name} is too narrow: prediction errors exceed its "
        f"{plan.margins[owner]:.3g} standard deviations clearly more often than in the "
        f"{100 * risk:.2g}% of steps that the probability allows. The noise is larger than fitted, "
        'or the model is wrong. Try margin="online", which follows them'
    )
