"""The delay that all controls share."""

from dataclasses import replace

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import DYNAMICS, Kind, Point
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import WORTHWHILE, lowers_held_out_loss

LONGEST_DELAY = 20


def find_delay(search: Search) -> None:
    """The one that all controls share. What a control has beyond it goes into its lag."""
    search.report("trying delays")
    sample, tried = search.sample(), {0}

    def under(delay: int) -> Likelihood:
        return Likelihood(search.coordinates, replace(sample, delay_steps=delay))

    # A missing delay may have spoiled the parameters, so the guesses are tried too.
    guessed = np.where(
        search.coordinates.where(*DYNAMICS), search.coordinates.nominal, search.point.t
    )
    scan = {
        delay: [_shifted(search, search.point.t, delay), guessed]
        for delay in range(1, LONGEST_DELAY + 1)
    }
    losses = {delay: under(delay).losses(points) for delay, points in scan.items()}
    first = min(losses, key=lambda delay: losses[delay].min())
    best, queue = 0, [(first, scan[first][np.argmin(losses[first])])]
    while queue:
        delay, t = queue.pop(0)
        if delay in tried or delay > LONGEST_DELAY:
            continue
        tried.add(delay)
        point = search.optimum(under(delay), Point(t, search.point.is_free), ROUGH).point
        gains = (under(best).block_losses([search.point.t]) - under(delay).block_losses([point.t]))[
            0
        ]
        if np.isfinite(gains).all() and lowers_held_out_loss(gains):
            best, search.point = delay, point
            queue = [(delay + side, _shifted(search, point.t, side)) for side in (1, -1)]
    search.fit_data = replace(search.fit_data, delay_steps=best)


def confirm_delay(search: Search) -> None:
    """On all the rows and with the final noise, its last step must still beat a longer lag."""
    while search.fit_data.delay_steps > 0:
        shorter = replace(search.fit_data, delay_steps=search.fit_data.delay_steps - 1)
        likelihood = Likelihood(search.coordinates, shorter)
        is_free = search.point.is_free | (search.is_actuator & search.coordinates.where(Kind.LAG))
        start = Point(_shifted(search, search.point.t, -1), is_free)
        point = search.optimum(likelihood, start, ROUGH).point
        gains = (
            likelihood.block_losses([point.t]) - search.likelihood.block_losses([search.point.t])
        )[0]
        # The lags that stand in for it are more numbers, so the delay wins a tie against those.
        if not np.isfinite(gains).all() or gains.sum() > WORTHWHILE - 3 * (
            is_free.sum() - search.point.is_free.sum()
        ):
            return
        search.fit_data, search.point = shorter, point


def _shifted(search: Search, t: Array, steps: int) -> Array:
    """With the lags shorter by the steps that the delay is longer."""
    lags = search.coordinates.of(np.maximum(search.coordinates.values(t) - steps, 0))
    return np.where(search.coordinates.where(Kind.LAG) & search.is_actuator, lags, t)
