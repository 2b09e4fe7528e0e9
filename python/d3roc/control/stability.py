"""What to tell the user of a closed loop that is unstable."""

import math

from d3roc.control.costs import ChangeCost, QuadraticCost
from d3roc.control.problem import Problem

# A spectral radius. Modes that neither grow nor decay reach nearly this, through rounding.
UNSTABLE = 1 + 1e-5


def instability(problem: Problem, radius: float) -> str:
    steps = math.log(2) / math.log(radius)
    time = f"{steps * problem.model.dt:.2g} s" if problem.model.dt else f"{steps:.2g} steps"
    return (
        f"the closed loop is unstable at its reference: an error doubles in {time}. "
        + remedy_for(problem)
    )


def remedy_for(problem: Problem) -> str:
    if problem.native.has_riccati_terminal_cost:
        return (
            "Even the Riccati terminal cost does not hold it: check that the commands can reach "
            "every mode that grows, within their limits"
        )
    return 'The horizon is too short for the terminal cost: try Qf="riccati", or a longer horizon'


def has_same_loop(one: Problem, other: Problem) -> bool:
    """Whether they differ at most in what moves from step to step, such as obstacles."""

    def parts(problem: Problem) -> list[object]:
        weights = [t for t in problem.cost.terms if isinstance(t, QuadraticCost | ChangeCost)]
        actuators = (problem.lags, problem.gains)
        lists = [None if each is None else each.tolist() for each in actuators]
        return [problem.model, problem.delay_steps, *weights, *lists]

    return parts(one) == parts(other)
