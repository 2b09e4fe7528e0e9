"""From a correction to its `LearnedTerm`s."""

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.identification.coordinates import Kind
from d3roc.identification.learning.learner import Learner
from d3roc.identification.learning.library import values_of
from d3roc.identification.learning.terms import LearnedTerm, formula_of, name_of_target
from d3roc.identification.likelihood import ForecastError
from d3roc.identification.search import Search
from d3roc.models.correction import Correction, Shape

SAMPLES = 300


def describe(learner: Learner, correction: Correction, ahead: int) -> tuple[LearnedTerm, ...]:
    """The most helpful comes first. The bumps of the basis count as one."""
    products, places = correction.products, np.arange(len(correction.products))
    is_bump = np.array([any(f.shape is Shape.BUMP for f in each.factors) for each in products])
    groups = [*places[~is_bump, None], *[places[is_bump]] * bool(is_bump.any())]
    gains = _gains(learner.search, groups, ahead)
    found = [_term(learner, correction, *each) for each in zip(groups, gains, strict=True)]
    return tuple(sorted(found, key=lambda each: -each.gain))


def _term(learner: Learner, correction: Correction, group: Indices, gains: Array) -> LearnedTerm:
    motion, (target, factors) = learner.regression.motion, correction.products[group[0]]
    model, inputs = motion.model, list(dict.fromkeys(each.input for each in factors))
    names = model.state_names + model.control_names
    unit = 1.0 if target < model.m else 1 / (model.dt or 1.0)
    values = values_of(model, [correction.products[i].factors for i in group], motion.points)
    weights = unit * correction.weights[group]
    own = weights @ values
    if len(group) > 1:
        formula = f"a smooth function of {' and '.join(names[i] for i in inputs)}"
        abscissa, across = "its value", own
    else:
        abscissa, across = formula_of(factors, names), values[0]
        weight = "−" * bool(weights[0] < 0) + f"{abs(weights[0]):.3g}"
        formula = " × ".join(filter(None, [weight, abscissa]))
    if len(inputs) == 1:
        abscissa, across = names[inputs[0]], motion.points[:, inputs[0]]
    elif not inputs:
        abscissa, across = "row of the log", motion.rows.astype(float)
    samples = np.c_[across, own, own + unit * learner.regression.residuals(target)]
    some = motion.spread(8)
    return LearnedTerm(
        name_of_target(model, target, some.x, some.u),
        formula,
        float(np.sqrt(np.mean(own**2))),
        float(gains.max()),
        learner.search.coordinates.first.sensors.names[np.argmax(gains)],
        abscissa,
        samples[:: -(-len(samples) // SAMPLES)],
    )


def _gains(search: Search, groups: list[Indices], ahead: int) -> Array:
    """(groups, k): the share of the error without each group that is gone with it."""
    t, first = search.point.t, np.argmax(search.coordinates.where(Kind.WEIGHT))
    points = [np.where(np.isin(np.arange(len(t)), first + each), 0, t) for each in groups]
    error = ForecastError(search.coordinates, search.fit_data, ahead, t)
    with np.errstate(all="ignore"):
        gains: Array = np.nan_to_num(1 - error.sizes / error.sizes_at(points), nan=0, neginf=0)
    return gains
