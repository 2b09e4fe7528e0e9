"""Runs the search for terms, fits the noise again, and keeps them if they beat the plain fit."""

from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import Kind, Point
from d3roc.identification.fit_data import BLOCKS
from d3roc.identification.hypothesis import Hypothesis
from d3roc.identification.learning.description import describe
from d3roc.identification.learning.learner import CLEAR, Learner
from d3roc.identification.learning.motion import Motion
from d3roc.identification.learning.terms import LearnedTerm
from d3roc.identification.learning.weights import TolerantForecastError
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import lowers_held_out_loss
from d3roc.identification.stages.starts import with_best_process_noise
from d3roc.identification.stages.terms import choose_terms, shape_noise
from d3roc.models.correction import Correction, split_sums

AHEAD = 10  # steps, at which the gains are told
LEAST_GAIN = 0.1  # of the squared error of one sensor's forecasts
HARMLESS = 0.1  # of the error of forecasts
NATS_A_TERM = 4.0


@dataclass(frozen=True, eq=False)
class Learned:
    learner: Learner
    correction: Correction
    terms: tuple[LearnedTerm, ...]
    shares: Array  # of the plain fit's error of each sensor's forecasts


def learn_terms(plain: Search) -> Learned | None:
    before = TolerantForecastError(plain.coordinates, plain.fit_data, AHEAD, plain.point.t)
    if before.size < BLOCKS:
        plain.warnings.append(
            f"No term could be learned, since terms are judged {AHEAD} steps ahead and the logs "
            "have hardly any unbroken stretch of that length. Use longer ones."
        )
        return None
    learner = Learner(plain)
    learner.learn()
    if (correction := learner.correction) is None:
        return None
    search, terms = learner.search, describe(learner, correction, AHEAD)
    white = search.point
    choose_terms(search)
    _drop_harmful_memory(search, white)
    if search.coordinates.first.basis is not None:
        shape_noise(search)
    after = TolerantForecastError(search.coordinates, search.fit_data, AHEAD, search.point.t)
    shares = (after.sizes + 1e-100) / (before.sizes + 1e-100)
    gains = plain.likelihood.block_losses([plain.point.t]) - search.likelihood.block_losses(
        [search.point.t]
    )
    least = CLEAR + NATS_A_TERM * len(correction.products)
    if not (-2 * np.log(shares).sum() > LEAST_GAIN and lowers_held_out_loss(gains[0], least)):
        return None
    fitted = plain.coordinates.hypothesis(plain.point.t)
    widening = _with_wider_noise(learner.regression.motion, correction, fitted)
    return Learned(learner, widening, terms, shares)


def _drop_harmful_memory(search: Search, white: Point) -> None:
    """A memory is fitted to one step, and may carry what little is left much too far ahead."""
    coordinates = search.coordinates
    error = TolerantForecastError(coordinates, search.fit_data, AHEAD, white.t)

    def harms(points: list[Array]) -> Array:
        ratios = (error.sizes_at(points) + 1e-100) / (error.sizes + 1e-100)
        return np.asarray(np.nan_to_num(np.log(ratios).mean(axis=1), nan=np.inf))

    is_memory = coordinates.where(Kind.MEMORY, Kind.PERSISTENCE)
    while harms([search.point.t])[0] > HARMLESS:
        t, is_free = search.point.t, search.point.is_free
        if not len(places := np.unique(coordinates.places[is_memory & is_free])):
            search.point = white
            return
        owners = [is_memory & (coordinates.places == j) for j in places]
        points = [np.where(each, coordinates.nominal, t) for each in owners]
        best = int(np.argmin(harms(points)))
        start = Point(points[best], is_free & ~owners[best])
        search.point = with_best_process_noise(search.likelihood, start)
        search.refit(3 * ROUGH)


def _with_wider_noise(motion: Motion, correction: Correction, plain: Hypothesis) -> Correction:
    """Outside the logs, the plain fit is wrong by about what the terms do inside them.

    Such an error lasts, so over a forecast it adds up as white noise of AHEAD times its square
    does. The commands' offsets drift faster too, in place of the plain fit's disturbance observer.
    """
    pushes = np.nan_to_num(motion.residuals(None) - motion.residuals(correction))
    shifts = split_sums(correction, motion.model, motion.x, motion.u)[0] - motion.u
    squares = np.mean(pushes**2, axis=0) + 1e-100
    # Terms on hidden states may cancel each other, and then do far more than the plain fit misses.
    missed = np.minimum(squares, plain.variances * (1 + plain.kappa**2 / (1 - plain.rho**2)))
    reach = np.mean(motion.directions[: motion.model.m] ** 2, axis=1) / squares * (squares > 1e-99)
    shares = reach @ (missed / squares) / (reach.sum(axis=1) + 1e-100)
    variances = np.append(shares * np.mean(shifts**2, axis=0), AHEAD * missed)
    return Correction(correction.products, correction.weights, correction.ranges, variances)
