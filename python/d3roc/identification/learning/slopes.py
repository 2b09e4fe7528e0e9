"""Limits on the slopes that a planner follows.

A term that predicts well, such as a dead zone, may flatten or reverse a command's effect, and the
planner then gets stuck. So each command keeps the sign and half of the size of its effect. And
friction that is sharp enough makes a step overshoot, so a state's slope by itself stays above −½.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d3roc._checks import Array
from d3roc.identification.learning.library import values_of
from d3roc.identification.learning.motion import Motion
from d3roc.models.correction import Correction, Product, Range, Shape, corrected_step

LEAST_EFFECT, LEAST_OWN_SLOPE = 0.5, -0.5
# Of the room above those. Both see only some points, and the fit only a linearised model.
FITTED_SHARE, CHECKED_SHARE = 0.88, 0.96
POINTS, GRID = 40, 9
NEGLIGIBLE = 0.05  # of a slope's usual size, as that of steering at rest
MOST_DOUBLINGS = 12


class Probes(NamedTuple):
    """Points (x, u) along one input, with a step across each."""

    below: Array
    above: Array
    step: float


class SlopeLimits:
    def __init__(self, motion: Motion, ranges: Sequence[Range]) -> None:
        model, rng = motion.model, np.random.default_rng(0)
        self._model, self._ranges = model, ranges
        changes = model.difference(motion.x_next, motion.x)
        self._metric = 1 / (np.mean(changes**2, axis=0) + 1e-200)
        # Logged points, and others from the inside and the faces of the ranges' box.
        self._points = motion.spread(2 * POINTS).points
        for each in ranges:
            shares = rng.uniform(-0.5, 1.5, POINTS).clip(0, 1)
            self._points[::2, each.input] = each.lower + shares * (each.upper - each.lower)

    def inequalities(self, products: Sequence[Product]) -> Array:
        """(many, terms). No row may give less than −1 when it is multiplied by the weights."""
        model, rows = self._model, [np.zeros((0, len(products)))]
        factors, targets = [e.factors for e in products], [e.target for e in products]
        read = {factor.input for each in factors for factor in each}
        for along in (each for each in self._ranges if each.input in read):
            probes = self._probes(along, products, [])
            below, above = (values_of(model, factors, each) for each in probes[:2])
            x, u = np.hsplit(probes.below, [model.n])
            steps, plain = 1e-4 * np.abs(u).max(axis=0) + 1e-12, model.step(x, u)
            moves = np.array([model.step(x, u + step) - plain for step in np.diag(steps)])
            effects = [moves / steps[:, None, None], model.noise_map(x, u).transpose(2, 0, 1)]
            used = self._used(along, np.concatenate(effects), self._change(None, probes), probes)
            rows.append((used[targets] * (above - below)).T / -FITTED_SHARE)
        joined = np.concatenate(rows)
        return joined[np.isfinite(joined).all(axis=1) & joined.any(axis=1)]

    def made_safe(self, correction: Correction) -> Correction:
        """With each fade as long as that takes, and if need be with smaller weights."""
        products, weights, ranges = correction.products, correction.weights, [*correction.ranges]
        for i in range(len(ranges)):
            for _ in range(MOST_DOUBLINGS):
                inside, outside = self._most(Correction(products, weights, ranges), ranges[i])
                if inside > CHECKED_SHARE:
                    weights = weights * (FITTED_SHARE + CHECKED_SHARE) / 2 / inside
                elif outside > CHECKED_SHARE:
                    ranges[i] = ranges[i]._replace(fade=2 * ranges[i].fade)
                else:
                    break
        return Correction(products, weights, ranges)

    def _most(self, correction: Correction, along: Range) -> tuple[float, float]:
        """Of the room that is used: within the input's range, and beyond it."""
        span = along.upper - along.lower
        beyond = np.append(along.fade * np.linspace(0.1, 0.9, 5), [0.03 * span, 0.1 * span])
        more = [*(along.lower - beyond), *(along.upper + beyond)]
        probes = self._probes(along, correction.products, more)
        plain = self._change(None, probes)
        used = self._used(along, self._change(correction, probes) - plain, plain, probes)
        used = np.nan_to_num(used).reshape(len(self._points), -1)
        return float(used[:, : -len(more)].max()), float(used[:, -len(more) :].max())

    def _change(self, correction: Correction | None, probes: Probes) -> Array:
        n = self._model.n
        below, above = (
            corrected_step(self._model, correction, each[:, :n], each[:, n:], None)
            for each in probes[:2]
        )
        return above - below

    def _used(self, along: Range, added: Array, plain: Array, probes: Probes) -> Array:
        """The share of the room that is used, if this is added to the plain model's change.

        NaN where a command has next to no effect.
        """
        if (i := along.input) < self._model.n:
            room = plain[:, i].clip(0) - LEAST_OWN_SLOPE * probes.step
            return np.asarray(-added[..., i] / room)
        with np.errstate(all="ignore"):
            squares = np.nan_to_num(plain**2 @ self._metric)
            squares[squares <= NEGLIGIBLE**2 * np.median(squares)] = np.nan
            used: Array = -(added * plain) @ self._metric / squares / (1 - LEAST_EFFECT)
        return used

    def _probes(self, along: Range, products: Sequence[Product], more: list[float]) -> Probes:
        """On a grid, where a factor is steepest, and at `more`."""
        factors = {f for each in products for f in each.factors if f.input == along.input}
        steepest = {
            f.center + f.width * place
            for f in factors
            for place in {Shape.SIGN: (-1, 0, 1), Shape.BUMP: (-0.45, 0.45)}.get(f.shape, ())
        }
        inside = np.clip(sorted(steepest), along.lower, along.upper)
        values = [*np.linspace(along.lower, along.upper, GRID), *inside, *more]
        points = np.repeat(self._points, len(values), axis=0)
        points[:, along.input] = np.tile(values, len(self._points))
        step = 1e-4 * (along.upper - along.lower)
        half = step / 2 * np.eye(points.shape[1])[along.input]
        return Probes(points - half, points + half, step)
