"""The delay that all controls share, and commands that seem to act before they are sent."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from d3roc._checks import Array
from d3roc.data.faults.delay import in_words
from d3roc.identification.coordinates import DYNAMICS, Kind, Point
from d3roc.identification.fit_data import FitData
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import WORTHWHILE, lowers_held_out_loss
from d3roc.identification.stages.timing import shorter_lags
from d3roc.models.delays import longest

# In steps. Every short delay is tried, and long ones on a coarse grid.
SHORT_DELAYS, LONGEST_DELAY, LONGEST_LEAD = 20, 200, 10
UNBROKEN_ROWS = 2000
# In nats a reading. In a closed loop the next commands answer the noise, which gains a little too.
CLEAR_LEAD = 0.05


def find_delay(search: Search) -> None:
    """The one that all controls share. What a control has beyond it goes into its lag."""
    search.report("trying delays")
    sample = search.sample()
    start = _likeliest(search, sample, range(1, SHORT_DELAYS + 1), 0)
    best = _descend(search, sample, start, 0, SHORT_DELAYS)

    # The subsample's pieces are too short for a long delay.
    rows = search.fit_data.part(slice(UNBROKEN_ROWS))
    limit = min(max(len(each.controls) for each in rows.stretches) // 4, LONGEST_DELAY)
    if limit > SHORT_DELAYS:
        grid = np.unique(np.geomspace(SHORT_DELAYS + 1, limit, 24).round().astype(int)).tolist()
        if (start := _likeliest(search, rows, [best, *grid], best))[0] != best:
            best = _descend(search, rows, start, best, limit)
    if best >= max(limit, SHORT_DELAYS):
        search.warnings.append(
            f"The search for a delay ended at its limit of {best} steps, so the dead time may be "
            "longer. Give it to `read_recording` as delay=, or use longer logs or a longer dt."
        )
    search.fit_data = replace(search.fit_data, delay_steps=best)


def _under(search: Search, fit_data: FitData, delay: int) -> Likelihood:
    return Likelihood(search.coordinates, replace(fit_data, delay_steps=delay))


def _likeliest(
    search: Search, fit_data: FitData, delays: Iterable[int], current: int
) -> tuple[int, Array]:
    """Without a fit of its own. `current` is the delay that the search's point is for."""
    # A missing delay may have spoiled the parameters, so the guesses are tried too.
    guessed = np.where(
        search.coordinates.where(*DYNAMICS), search.coordinates.nominal, search.point.t
    )
    scan = {
        delay: [shorter_lags(search, search.point.t, delay - current), guessed] for delay in delays
    }
    losses = {
        delay: _under(search, fit_data, delay).losses(points) for delay, points in scan.items()
    }
    best = min(losses, key=lambda delay: losses[delay].min())
    return best, scan[best][np.argmin(losses[best])]


def _descend(
    search: Search, fit_data: FitData, start: tuple[int, Array], best: int, limit: int
) -> int:
    """From the start to its neighbours, for as long as each fit beats the best so far."""
    queue, tried = [start], {0, best}
    while queue:
        delay, t = queue.pop(0)
        if delay in tried or delay > limit:
            continue
        tried.add(delay)
        point, gains = _refitted(search, fit_data, delay, t, best)
        if np.isfinite(gains).all() and lowers_held_out_loss(gains):
            best, search.point = delay, point
            queue = [(delay + side, shorter_lags(search, point.t, side)) for side in (1, -1)]
    return best


def _refitted(
    search: Search, fit_data: FitData, delay: int, t: Array, current: int
) -> tuple[Point, Array]:
    """Also each block's gain over the search's point."""
    likelihood = _under(search, fit_data, delay)
    point = search.optimum(likelihood, Point(t, search.point.is_free), ROUGH).point
    before = _under(search, fit_data, current).block_losses([search.point.t])
    return point, (before - likelihood.block_losses([point.t]))[0]


def suspect_lead(search: Search) -> tuple[int, Array] | None:
    """A negative delay that fits better, and its point. Later terms would hide it."""
    if longest(search.fit_data.delay_steps) > 0 or search.fit_data.recording.delay:
        return None
    lead = _likeliest(search, search.sample(), range(0, -LONGEST_LEAD - 1, -1), 0)
    return lead if lead[0] < 0 else None


def warn_of_lead(search: Search, delay: int, t: Array) -> None:
    """If it beats the finished fit too. No controller can use a negative delay."""
    sample = search.sample()
    t = np.where(search.point.is_free, t, search.point.t)
    gains = _refitted(search, sample, delay, t, longest(search.fit_data.delay_steps))[1]
    if np.isfinite(gains).all() and lowers_held_out_loss(gains, CLEAR_LEAD * sample.counts.sum()):
        search.warnings.append(
            f"The readings answer the commands about {in_words(-delay, sample.model.dt or 1.0)} "
            "before those are logged, so the commands seem to be stamped late. Move them that much "
            "earlier, or the gains and the parameters will be wrong."
        )


def confirm_delay(search: Search) -> None:
    """On all the rows and with the final noise, its last step must still beat a longer lag."""
    while (delay := longest(search.fit_data.delay_steps)) > 0:
        likelihood = _under(search, search.fit_data, delay - 1)
        is_free = search.point.is_free | (search.is_actuator & search.coordinates.where(Kind.LAG))
        start = Point(shorter_lags(search, search.point.t, -1), is_free)
        point = search.optimum(likelihood, start, ROUGH).point
        gains = (
            likelihood.block_losses([point.t]) - search.likelihood.block_losses([search.point.t])
        )[0]
        # The lags that stand in for it are more numbers, so the delay wins a tie against those.
        if not np.isfinite(gains).all() or gains.sum() > WORTHWHILE - 3 * (
            is_free.sum() - search.point.is_free.sum()
        ):
            return
        search.fit_data, search.point = likelihood.fit_data, point
