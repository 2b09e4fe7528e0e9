"""A step's parameters and margins. The core reads plain floats itself; this is for the rest."""

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control.problem import Problem
from d3roc.models.base import positive_parameters
from d3roc.models.stages import stem

# Where each name's numbers begin in a stage's row, and how many they are; which of the problem's
# constraints each of the core's belongs to; and how many constraints the problem has.
StepTable = tuple[dict[str, tuple[int, int]], tuple[int, ...], int]


def step_table(problem: Problem) -> StepTable:
    """It leaves out the parameters that need a check beyond being finite."""
    checked = set(map(stem, [*positive_parameters(problem.model), *(problem.system.varying or ())]))
    places = {
        name: (first[0], len(first))
        for name, (first, *others) in problem.stages.places.items()
        if not others and stem(name) not in checked and (np.diff(first) == 1).all()
    }
    return places, tuple(owner for owner, _ in problem.constraint_names), len(problem.constraints)


def checked_margins(margin: ArrayLike | None, problem: Problem) -> float | Array | None:
    if margin is None:
        return None
    if isinstance(margin, str):
        raise TypeError(
            'a step\'s margin must be numbers: give "online" to Controller or to update'
        )
    if np.ndim(margin) == 0:
        return _checks.number(margin, "margin", zero=True)
    given, count = _checks.with_holes(margin, "margin"), len(problem.constraints)
    if given.shape != (count,):
        raise ValueError(f"margin must be one number, or one for each of the {count} constraints")
    return np.array(given, dtype=float)
