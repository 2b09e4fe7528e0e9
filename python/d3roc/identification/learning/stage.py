"""Runs the search for terms, keeps them only if they beat the plain fit, and describes them."""

from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import Kind
from d3roc.identification.learning.learner import CLEAR, Learner
from d3roc.identification.learning.library import values_of
from d3roc.identification.learning.terms import LearnedTerm, formula_of, name_of_target
from d3roc.identification.likelihood import ForecastError
from d3roc.identification.search import Search
from d3roc.identification.selection import lowers_held_out_loss
from d3roc.identification.stages.terms import choose_terms, shape_noise
from d3roc.models.correction import Correction, Shape

AHEAD = 10  # steps, at which the gains are told
LEAST_GAIN = 0.1  # of the squared error of one sensor's forecasts
NATS_A_TERM = 4.0
SAMPLES = 300


@dataclass(frozen=True, eq=False)
class Learned:
    learner: Learner
    correction: Correction
    terms: tuple[LearnedTerm, ...]
    shares: Array  # of the plain fit's error of each sensor's forecasts


def learn_terms(plain: Search) -> Learned | None:
    learner = Learner(plain)
    learner.learn()
    if (correction := learner.correction) is None:
        return None
    search, terms = learner.search, _describe(learner, correction)
    choose_terms(search)
    if search.coordinates.first.basis is not None:
        shape_noise(search)
    before, after = (
        ForecastError(each.coordinates, each.fit_data, AHEAD, each.point.t)
        for each in (plain, search)
    )
    shares = (after.sizes + 1e-100) / (before.sizes + 1e-100)
    gains = plain.likelihood.block_losses([plain.point.t]) - search.likelihood.block_losses(
        [search.point.t]
    )
    least = CLEAR + NATS_A_TERM * len(correction.products)
    if not (-2 * np.log(shares).sum() > LEAST_GAIN and lowers_held_out_loss(gains[0], least)):
        return None
    return Learned(learner, _with_wider_noise(learner, correction), terms, shares)


def _with_wider_noise(learner: Learner, correction: Correction) -> Correction:
    """Outside the logs, the plain fit is wrong by about what the terms do inside them.

    Such an error lasts. Over a forecast it adds up as white noise of AHEAD times its square does.
    """
    motion = learner.regression.motion
    pushes = np.nan_to_num(motion.residuals(None) - motion.residuals(correction))
    variances = AHEAD * np.mean(pushes**2, axis=0)
    return Correction(correction.products, correction.weights, correction.ranges, variances)


def _describe(learner: Learner, correction: Correction) -> tuple[LearnedTerm, ...]:
    """The most helpful comes first. The bumps of the basis count as one."""
    search, regression = learner.search, learner.regression
    motion, model, products = regression.motion, regression.motion.model, correction.products
    names, places = model.state_names + model.control_names, np.arange(len(products))
    is_bump = np.array([any(f.shape is Shape.BUMP for f in each.factors) for each in products])
    groups = [*places[~is_bump, None], *[places[is_bump]] * bool(is_bump.any())]
    values = values_of(model, [each.factors for each in products], motion.points)
    found = []
    for group, gains in zip(groups, _gains(search, groups), strict=True):
        target, factors = products[group[0]]
        unit = 1.0 if target < model.m else 1 / (model.dt or 1.0)
        own, inputs = unit * correction.weights[group] @ values[group], [f.input for f in factors]
        if is_bump[group[0]]:
            formula = f"a smooth function of {' and '.join(names[i] for i in inputs)}"
            abscissa, across = "its value", own
        else:
            abscissa, across = formula_of(factors, names), values[group[0]]
            weight = f"{unit * correction.weights[group[0]]:.3g}".replace(
                "-", "−", 1 * (correction.weights[group[0]] < 0)
            )
            formula = " × ".join(filter(None, [weight, abscissa]))
        if len(set(inputs)) == 1:
            abscissa, across = names[inputs[0]], motion.points[:, inputs[0]]
        elif not inputs:
            abscissa, across = "row of the log", motion.rows.astype(float)
        samples = np.c_[across, own, own + unit * regression.residuals(target)]
        found.append(
            LearnedTerm(
                name_of_target(
                    model, target, motion.x[:: len(own) // 8 + 1], motion.u[:: len(own) // 8 + 1]
                ),
                formula,
                float(np.sqrt(np.mean(own**2))),
                float(gains.max()),
                search.coordinates.first.sensors.names[np.argmax(gains)],
                abscissa,
                samples[:: -(-len(samples) // SAMPLES)],
            )
        )
    return tuple(sorted(found, key=lambda each: -each.gain))


def _gains(search: Search, groups: list["np.ndarray"]) -> Array:
    """(groups, k): the share of the error without each group that is gone with it."""
    t, first = search.point.t, np.argmax(search.coordinates.where(Kind.WEIGHT))
    points = [np.where(np.isin(np.arange(len(t)), first + each), 0, t) for each in groups]
    error = ForecastError(search.coordinates, search.fit_data, AHEAD, t)
    with np.errstate(all="ignore"):
        gains: Array = np.nan_to_num(1 - error.sizes / error.sizes_at(points), nan=0, neginf=0)
    return gains
