"""Which terms of the actuators and of the noise lower the held-out loss."""

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.coordinates import DYNAMICS, Kind, Point
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.scoring import minimize, totals
from d3roc.identification.search import FINE, ROUGH, Search
from d3roc.identification.selection import WORTHWHILE, Folds, lowers_held_out_loss
from d3roc.identification.stages.drift import add_drift

# In nats a reading. Less is not worth a term, however sure it is.
SLIGHT = 3e-4
CORRELATIONS = 2  # that are tried on all the rows, for each component of the noise


def choose_terms(search: Search) -> None:
    """The actuators' terms, and the noise's memory and correlation."""
    search.refit(ROUGH)
    _step_through_terms(search)
    if _retry_lags(search):
        _step_through_terms(search)
    if add_drift(search):
        _step_through_terms(search)
    search.refit(FINE)


def _retry_lags(search: Search) -> bool:
    """No lag can be a local optimum, with a gain or a parameter in its place."""
    coordinates, point = search.coordinates, search.point
    is_absent = search.is_actuator & coordinates.where(Kind.LAG) & ~point.is_free
    if not is_absent.any() or not search.has_input_correlation():
        return False
    start = Point(np.where(is_absent, coordinates.of(2.0), point.t), point.is_free | is_absent)
    found = search.optimum(Likelihood(coordinates, search.sample()), start, 3 * ROUGH).point
    before, after = search.likelihood.block_losses([point.t, found.t])
    if is_better := bool(np.isfinite(after).all() and lowers_held_out_loss(before - after)):
        search.point = found
        search.refit(ROUGH)
    return is_better


def _step_through_terms(search: Search) -> None:
    coordinates = search.coordinates
    is_noise_term = coordinates.where(Kind.MEMORY) | _likely_correlations(search)
    for _ in range(4):
        search.report("choosing the actuators and the noise")
        likelihood, point = search.likelihood, search.point
        is_optional = search.is_actuator | (_has_noise(search) & is_noise_term)
        folds = Folds(likelihood.expand(point.t, point.is_free | is_optional), coordinates)
        is_free = folds.choose(
            point, is_optional, least := max(WORTHWHILE, SLIGHT * likelihood.size)
        )
        # Far from the expansion's point, dropping a term may cost more than it seemed to.
        most = likelihood.losses([point.t])[0] + 5 * least
        for i in np.flatnonzero(point.is_free & ~is_free & is_optional).tolist():
            if _without(search, np.arange(len(is_free)) == i, folds, most)[0] > most:
                is_free[i] = True
        is_free[coordinates.where(Kind.PERSISTENCE)] = is_free[coordinates.where(Kind.MEMORY)]
        if (is_free == point.is_free).all():
            break
        search.point = Point(_without(search, point.is_free & ~is_free, folds, most)[1], is_free)
        search.refit(ROUGH)
        search.restart()


def _likely_correlations(search: Search) -> Flags:
    """Their number grows with the square of the noise's size, so a subsample picks a few."""
    coordinates, point = search.coordinates, search.point
    is_chosen, most = (
        coordinates.where(Kind.CORRELATION),
        CORRELATIONS * len(coordinates.first.variances),
    )
    is_open = is_chosen & _has_noise(search) & ~point.is_free
    if is_open.sum() <= 1.5 * most:
        return is_chosen
    expansion = Likelihood(coordinates, search.sample()).expand(point.t, is_open)
    gradient, information = totals(expansion, coordinates)
    is_chosen[expansion.which[np.argsort(gradient**2 / np.diag(information))[:-most]]] = False
    return is_chosen


def _without(search: Search, is_dropped: Flags, folds: Folds, most: float) -> tuple[float, Array]:
    """The loss and the point, with the others moved to make up for those if it is over `most`."""
    coordinates, which, point = search.coordinates, folds.expansion.which, search.point
    alone, helped = np.where(is_dropped, coordinates.nominal, point.t), point.t.copy()
    is_in = (point.is_free & ~is_dropped)[which]
    helped[which] += folds.steps(is_in).mean(axis=0)
    helped = np.where(point.is_free & ~is_dropped, helped, alone)
    points = [alone, helped.clip(coordinates.low, coordinates.high)]
    losses = search.likelihood.losses(points)
    loss, t = float(losses.min()), points[np.argmin(losses)]
    if loss <= most or not (is_dropped & coordinates.where(Kind.OFFSET)).any():
        return loss, t
    # What mimics an offset may do so along a curve, as a mass does for that of a thrust.
    start = Point(t, point.is_free & ~is_dropped & coordinates.where(*DYNAMICS))
    found = minimize(search.likelihood, start, WORTHWHILE, 4, lambda _, loss: loss <= most)
    return found.loss, found.point.t


def _has_noise(search: Search) -> Flags:
    """For memory and correlation: whether the components that they belong to are not zero."""
    coordinates, c = search.coordinates, len(search.coordinates.first.variances)
    is_noisy = search.point.t[coordinates.where(Kind.PROCESS)] > 0
    places = np.where(coordinates.where(Kind.MEMORY, Kind.CORRELATION), coordinates.places, 0)
    has_noise: Flags = is_noisy[places % c] & (
        is_noisy[places // c] | coordinates.where(Kind.MEMORY)
    )
    return has_noise | search.point.is_free


def shape_noise(search: Search) -> None:
    """Lets the variances depend on the inputs, for each component where that helps."""
    search.report("fitting the noise's shape")
    coordinates, point = search.coordinates, search.point
    is_bump = coordinates.where(Kind.BUMP)
    folds = Folds(search.likelihood.expand(point.t, point.is_free | is_bump), coordinates)
    which, is_free = folds.expansion.which, point.is_free.copy()
    plain = folds.held_out_losses(folds.steps(point.is_free[which]))
    for own in np.flatnonzero(is_bump).reshape(len(coordinates.first.variances), -1):
        steps = folds.steps(point.is_free[which] | np.isin(which, own))
        is_free[own] = lowers_held_out_loss(plain - folds.held_out_losses(steps))
    search.point = Point(point.t, is_free)
    search.refit(ROUGH)
