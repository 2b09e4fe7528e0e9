"""From the recorder's time to that of stamps whose clock has a rate of its own."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from d3roc._checks import Array

# Messages on each side of one, whose median takes out the jitter of its arrival.
NEIGHBOURS = 4
# Seconds by which two clocks must part, beyond what a changing latency could do.
PARTING = 0.05

# Seconds within which at least one message is taken to arrive without delay.
PROMPT_WITHIN = 10.0


def prompt_lead(arrivals: Array, stamps: Array, drift: float) -> float | None:
    """How far the stamps lead the promptest arrivals, if only the transport's delays part them.

    A stall can only make a message late. So the greatest lead of good stamps is steady, and they
    are more even than the arrivals. None if that is not so.
    """
    known = ~np.isnan(arrivals + stamps)
    arrivals, stamps = arrivals[known], stamps[known]
    span = np.ptp(arrivals) if known.any() else 0
    count = min(max(int(span / PROMPT_WITHIN), 3), len(stamps) // (10 * NEIGHBOURS))
    if count < 3 or np.var(np.diff(np.sort(stamps))) > np.var(np.diff(np.sort(arrivals))):
        return None
    greatest = [piece.max() for piece in np.array_split(stamps - arrivals, count)]
    low, lead, high = np.quantile(greatest, [0.2, 0.5, 1])
    return float(lead) if high - low <= drift else None


class OwnClock:
    def __init__(self, arrivals: Array, stamps: Array) -> None:
        rows = np.flatnonzero(~np.isnan(arrivals + stamps))
        rows = rows[np.argsort(arrivals[rows], kind="stable")]
        self._arrivals, self._stamps = arrivals[rows], stamps[rows]
        raw = self._stamps - self._arrivals
        self._leads = raw.copy()
        self.has_its_own_rate, self.rate = False, 1.0
        if len(raw) < 10 * NEIGHBOURS:
            return
        windows = sliding_window_view(raw, 2 * NEIGHBOURS + 1)
        self._leads[NEIGHBOURS:-NEIGHBOURS] = np.median(windows, axis=1)
        advances, waits = np.diff(self._stamps), np.diff(self._arrivals)
        self.rate = advances[advances >= 0].sum() / max(waits[advances >= 0].sum(), 1e-9)
        low, high = np.quantile(self._leads, [0.02, 0.98])
        jitter = np.quantile(np.abs(raw - self._leads), 0.9)
        # Stamps that keep near the recorder's time differ from it by their latency alone.
        is_apart = max(abs(low), abs(high)) > 10 * PARTING
        self.has_its_own_rate = bool(
            is_apart and high - low > PARTING + 5 * jitter and np.mean(advances < 0) < 0.01
        )

    def __call__(self, arrivals: Array) -> Array:
        """What arrives while the clock is reset still belongs to the time before."""
        before = (np.searchsorted(self._arrivals, arrivals, side="right") - 1).clip(min=0)
        is_reset = np.append(np.diff(self._stamps) < 0, False)[before]
        leads = np.interp(arrivals, self._arrivals, self._leads)
        times: Array = arrivals + np.where(is_reset, self._leads[before], leads)
        return times
