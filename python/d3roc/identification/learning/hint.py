"""A quick look, for a fit without terms, at whether some would help."""

import numpy as np

from d3roc._checks import Array
from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Hypothesis
from d3roc.identification.learning.library import Library
from d3roc.identification.learning.motion import motion_of
from d3roc.identification.learning.shortlist import Regression
from d3roc.identification.learning.terms import formula_of, name_of_target
from d3roc.identification.scales import Scales

ROWS, FEWEST_ROWS = 1200, 300
CLEAR_SHARE = 0.4
EXTRA_NOISE = 0.3  # of its scale, so that a component without noise does not outweigh the others


def hint_at_terms(
    fit_data: FitData, fitted: Hypothesis, scales: Scales, states: Array
) -> list[str]:
    """A missing term lasts from step to step, so the fit has taken it for the noise's memory.

    The term is picked on the first half of the rows, and must explain the second half.
    """
    if not fitted.kappa.any() or len(fit_data) < FEWEST_ROWS or not np.isfinite(states).all():
        return []
    motion = motion_of(fit_data.part(slice(ROWS)), fitted, states)
    if len(motion.x) < FEWEST_ROWS / 2:
        return []
    deviations = np.sqrt(fitted.variances) + EXTRA_NOISE * scales.noise
    library = Library(motion, motion.u, fitted.sensors, deviations)
    first, second = (
        Regression(motion.part(rows), None, deviations)
        for rows in np.array_split(np.arange(len(motion.x)), 2)
    )
    share, best = max(
        ((second.explained(first, each), each) for _, each in first.picks(library, (), (), 1)),
        default=(0.0, None),
    )
    if best is None or share < CLEAR_SHARE:
        return []
    model = motion.model
    formula = formula_of(best.factors, model.state_names + model.control_names) or "a constant"
    return [
        f"A term in {formula} would explain {share:.0%} of the noise on "
        f"{name_of_target(model, best.target, motion.x[:5], motion.u[:5])}, so "
        "`identify(learn=True)` is likely to predict better."
    ]
