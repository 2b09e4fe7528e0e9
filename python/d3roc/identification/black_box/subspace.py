"""Predictor-based subspace identification (PBSID), which holds on logs from a closed loop.

A long ARX model gives the predictor. The states are the readings that it predicts, and the
directions of the past that best predict the later ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.data import Recording
from d3roc.estimation.stretches import stretches_of
from d3roc.models.delays import delayed

MOST_HIDDEN = 8
LONGEST_PAST, ROWS_A_COEFFICIENT = 40, 6
ONSET_STEPS = 2
CLEAR = 10.0  # nats, that a delay must gain
MOST_ROWS = 10_000
# Of the largest singular value. Smooth or noiseless signals leave directions that are all rounding.
TRUNCATION = 1e-7
LEAST_ERROR = 1e-5  # of a reading's spread


@dataclass(frozen=True)
class SubspaceFit:
    a: Array
    b: Array
    center: Array
    spreads: Array  # of (x, u)
    delays: Indices
    loss: float  # minus the log-likelihood of a row, with the BIC's penalty


def fit_subspace(recording: Recording, finds_delays: bool) -> list[SubspaceFit]:
    """One for each number of hidden states, from none on."""
    k, m = recording.measurements.shape[1], recording.controls.shape[1]
    pieces = [
        np.hstack([_held(each.measurements), each.controls])
        for each in stretches_of(recording, 0)
        if np.isfinite(each.measurements).any(axis=0).all()
    ]
    longest = _longest_past(pieces, k + m)
    mean, spread = (f(np.vstack(pieces), axis=0) for f in (np.mean, np.std))
    spread = np.where(spread > 1e-9 * np.abs(mean), spread, 1)
    pieces = [(each - mean) / spread for each in pieces]
    delays = np.zeros(m, dtype=np.intp)
    losses, models = _all_orders(pieces, k, longest, delays)
    for j, onset in enumerate(_onsets(pieces, k, longest) if finds_delays else []):
        for delay in range(max(onset - 1, 1), onset + 2) if onset else ():
            tried = np.where(np.arange(m) == j, delay, delays)
            own, others = _all_orders(pieces, k, longest, tried)
            if own.min() < losses.min() - CLEAR / sum(map(len, pieces)):
                delays, losses, models = tried, own, others
    fits = []
    for (a, b, _, constant), loss in zip(models, losses.tolist(), strict=True):
        n = len(a)
        means, spreads = np.insert(mean, k, [0] * (n - k)), np.insert(spread, k, [1] * (n - k))
        # The equilibrium that is nearest to the means.
        shift = np.linalg.lstsq(np.hstack([np.eye(n) - a, -b]), constant, rcond=1e-9)[0]
        a, b = np.hsplit(np.hstack([a, b]) * spreads[:n, None] / spreads, [n])
        fits.append(SubspaceFit(a, b, means + spreads * shift, spreads, delays, loss))
    return fits


def _all_orders(
    pieces: Sequence[Array], k: int, longest: int, delays: Indices
) -> tuple[Array, list[list[Array]]]:
    """The loss and the model for each number of hidden states."""
    pieces = [np.hstack([e[:, :k], delayed(e[:, k:], tuple(delays.tolist()))]) for e in pieces]
    past, now, follows = _windows(pieces, longest)
    states = _states(past, now[:, :k], now.shape[1])
    models = [_dynamics(states[:, :n], now, follows, k) for n in range(k, states.shape[1] + 1)]
    losses = np.array([_loss(each, pieces, k, longest) for each in models])
    return losses, models


def _held(readings: Array) -> Array:
    """A missing reading is the last one, since to interpolate would give the next one away."""
    has_read = np.isfinite(readings)
    latest = np.maximum.accumulate(has_read * np.arange(len(readings))[:, None], axis=0)
    return np.take_along_axis(readings, np.maximum(latest, has_read.argmax(axis=0)), axis=0)


def _longest_past(pieces: Sequence[Array], width: int) -> int:
    lengths = np.array([len(each) for each in pieces])
    for past in range(LONGEST_PAST, 1, -1):
        rows = np.sum(np.maximum(lengths - past, 0))
        if rows >= max(ROWS_A_COEFFICIENT * past * width, 0.75 * lengths.sum()):
            return past
    raise ValueError(
        f"recording has too few rows in unbroken stretches for a BlackBox: it needs "
        f"{2 * ROWS_A_COEFFICIENT * width} or more, in stretches of ten or more with every reading"
    )


def _windows(pieces: Sequence[Array], length: int) -> tuple[Array, Array, Indices]:
    """Each row's past with the latest first, the row itself, and which rows have a next one."""
    long = [each for each in pieces if len(each) > length]
    past = np.vstack(
        [np.hstack([each[length - i : -i] for i in range(1, length + 1)]) for each in long]
    )[:MOST_ROWS]
    owners = np.repeat(np.arange(len(long)), [len(each) - length for each in long])[:MOST_ROWS]
    now = np.vstack([each[length:] for each in long])[:MOST_ROWS]
    return past - past.mean(axis=0), now, np.flatnonzero(np.diff(owners) == 0)


def _regress(regressors: Array, targets: Array) -> tuple[Array, Array]:
    weights = np.asarray(np.linalg.lstsq(regressors, targets, rcond=TRUNCATION)[0], dtype=float)
    return weights, targets - regressors @ weights


def _covariance(errors: Array) -> Array:
    covariance: Array = errors.T @ errors / len(errors) + LEAST_ERROR**2 * np.eye(errors.shape[1])
    return covariance


class _Arx:
    """Regressions of the readings on some of the past's columns, from one factorisation."""

    def __init__(self, past: Array, readings: Array) -> None:
        self._rows, self._k = readings.shape
        both = np.hstack([past, readings - readings.mean(axis=0)])
        self._root = np.asarray(np.linalg.qr(both, mode="r"))

    def fit(self, columns: Indices) -> tuple[Array, Array]:
        """The weights, and the errors' covariance."""
        weights, errors = _regress(self._root[:, columns], self._root[:, -self._k :])
        return weights, _covariance(errors * np.sqrt(len(errors) / self._rows))

    def loss(self, columns: Indices, price: float) -> float:
        """With this price, in nats, of each weight."""
        misfit = self._rows / 2 * np.linalg.slogdet(self.fit(columns)[1])[1]
        return float(misfit + price * self._k * len(columns))


def _onsets(pieces: Sequence[Array], k: int, length: int) -> list[int]:
    """For each command: the age from which a few of its values predict best."""
    past, now, _ = _windows(pieces, length)
    arx = _Arx(past, now[:, :k])
    ages, owners = np.divmod(np.arange(past.shape[1]), now.shape[1])

    def loss(column: int, age: int) -> float:
        is_near = (ages >= age) & (ages < age + ONSET_STEPS)
        return arx.loss(np.flatnonzero((owners != column) | is_near), 0)

    return [int(np.argmin([loss(j, age) for age in range(length)])) for j in range(k, now.shape[1])]


def _states(past: Array, readings: Array, width: int) -> Array:
    """The predicted readings, and then hidden states of unit variance, the most telling first."""
    arx, longest = _Arx(past, readings), past.shape[1] // width
    lengths = np.unique(np.geomspace(2, longest, 10).round().astype(int)).tolist()
    length = min(lengths, key=lambda each: arx.loss(np.arange(each * width), 1.0))
    weights, covariance = arx.fit(np.arange(length * width))
    predicted = past[:, : len(weights)] @ weights
    white = weights @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    later = [past[:, : len(white) - i * width] @ white[i * width :] for i in range(1, length)]
    axes, sizes, _ = np.linalg.svd(_regress(predicted, np.hstack(later))[1], full_matrices=False)
    count = min(MOST_HIDDEN, int(np.sum(sizes > 1e-3 * np.sqrt(len(past)))))
    return np.hstack([predicted + readings.mean(axis=0), axes[:, :count] * np.sqrt(len(past))])


def _dynamics(states: Array, now: Array, follows: Indices, k: int) -> list[Array]:
    """A, B, the Kalman gain and a constant."""
    n, errors = states.shape[1], now[:, :k] - states[:, :k]
    regressors = np.hstack([states, now[:, k:], errors, np.ones((len(now), 1))])
    weights = _regress(regressors[follows], states[follows + 1])[0].T
    *parts, constant = np.hsplit(weights, np.cumsum([n, now.shape[1] - k, k]))
    return [*parts, constant[:, 0]]


def _loss(model: list[Array], pieces: Sequence[Array], k: int, skipped: int) -> float:
    """Of its own predictor along the logs."""
    a, b, gain, constant = model
    closed, errors = a - gain @ np.eye(k, len(a)), []
    if np.abs(np.linalg.eigvals(closed)).max() > 1.05:
        return np.inf
    for piece in pieces:
        pushes = piece[:MOST_ROWS] @ np.hstack([gain, b]).T + constant
        states = np.zeros_like(pushes)
        states[0, :k] = piece[0, :k]
        for t in range(1, len(states)):
            states[t] = closed @ states[t - 1] + pushes[t - 1]
        errors.append((piece[: len(states), :k] - states[:, :k])[skipped:])
    joined = np.vstack(errors).clip(-1e6, 1e6)
    penalty = len(a) * (2 * k + b.shape[1]) * np.log(len(joined)) / len(joined)
    return float(np.linalg.slogdet(_covariance(joined))[1] + penalty) / 2
