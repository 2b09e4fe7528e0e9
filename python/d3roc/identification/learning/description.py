"""From a correction to its `LearnedTerm`s."""

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.identification.coordinates import Kind
from d3roc.identification.learning.learner import Learner
from d3roc.identification.learning.library import values_of
from d3roc.identification.learning.terms import LearnedTerm, formula_of, name_of_target
from d3roc.identification.learning.weights import TolerantForecastError
from d3roc.identification.likelihood import STEP
from d3roc.identification.search import Search
from d3roc.models.correction import Correction, Shape

SAMPLES = 300


def describe(learner: Learner, correction: Correction, ahead: int) -> tuple[LearnedTerm, ...]:
    """The most helpful comes first. The bumps of the basis count as one."""
    products, places = correction.products, np.arange(len(correction.products))
    is_bump = np.array([any(f.shape is Shape.BUMP for f in each.factors) for each in products])
    groups = [*places[~is_bump, None], *[places[is_bump]] * bool(is_bump.any())]
    ranked = _gains(learner.search, groups, ahead)
    return tuple(_term(learner, correction, groups[i], gains) for i, gains in ranked.items())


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


def _gains(search: Search, groups: list[Indices], ahead: int) -> dict[int, Array]:
    """By group, the best first: the share of each sensor's error that it removes after those.

    The forecasts are linearised in the weights, which are fitted again for each addition.
    """
    t, is_weight = search.point.t, search.coordinates.where(Kind.WEIGHT)
    error = TolerantForecastError(search.coordinates, search.fit_data, ahead, t)
    with np.errstate(all="ignore"):
        errors, deviations = error.errors([t, *(t + STEP * np.eye(len(t))[is_weight])]).swapaxes(
            0, 1
        )
        white = np.nan_to_num(errors / deviations, posinf=0, neginf=0)
    slopes, sensors = (white[1:] - white[0]).T / STEP, np.nonzero(error.counts)[1]
    effects = np.transpose([slopes[:, each] @ t[is_weight][each] for each in groups])
    without, ranked = white[0] - effects.sum(axis=1), dict[int, Array]()

    def squares(chosen: list[int]) -> Array:
        own = effects[:, chosen]
        left = without - own @ np.linalg.lstsq(own, without, rcond=None)[0]
        return np.asarray(np.bincount(sensors, left**2) + 1e-300)

    while others := [i for i in range(len(groups)) if i not in ranked]:
        ratios = np.array([squares([*ranked, i]) for i in others]) / squares([*ranked])
        best = int(np.argmin(np.log(ratios).sum(axis=1)))
        ranked[others[best]] = 1 - np.sqrt(ratios[best].clip(max=1))
    return ranked
