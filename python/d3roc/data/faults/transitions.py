"""One run's transitions, and what the model makes of them."""

from collections import Counter

import numpy as np

from d3roc._checks import Array, Flags, Indices
from d3roc._core import wrap_angle
from d3roc.data.faults.glitches import find_glitches
from d3roc.data.recording import SLACK, Recording
from d3roc.models import Model

MAX_NAMED = 8
MIN_DWELLS = 10


def errors_of(model: Model, states: Array, controls: Array, after: Array) -> Array:
    """How far each next state is from the model's, in the states' own units."""
    return model.difference(after, model.step(states, controls))


class Transitions:
    """`points` are the rows of the run at which the transitions still in use start."""

    def __init__(self, model: Model, run: Recording, max_standstill: float | None) -> None:
        self.model, self.run, self.name = model, run, run.source.name
        self.dropped = Counter(run.source.dropped)
        is_whole = ~np.isnan(run.measurements.sum(axis=1))
        self.points = np.flatnonzero(run.follows[1:])
        self.drop(
            ~(is_whole[self.points] & is_whole[self.points + 1]), "transitions over missing cells"
        )
        if max_standstill is not None and model.dt is not None:
            self.drop_standstills(max_standstill)

    @property
    def dt(self) -> float:
        return self.model.dt or 1.0

    @property
    def follows(self) -> Flags:
        return np.equal(np.diff(self.points, prepend=-2), 1)

    def states(self, points: Indices) -> Array:
        states = self.run.measurements[points]
        states[:, self.model.angles] = wrap_angle(states[:, self.model.angles])
        return states

    def after(self, points: Indices) -> Array:
        return self.run.measurements[points + 1]

    def changes(self, points: Indices) -> Array:
        return self.after(points) - self.run.measurements[points]

    def drop(self, is_dropped: Flags, cause: str) -> None:
        self.dropped[cause] += int(is_dropped.sum())
        self.points = self.points[~is_dropped]

    def drop_standstills(self, seconds: float) -> None:
        if len(self.points):
            steps = max(round(seconds / self.dt), 1)
            is_still = standstills(
                self.changes(self.points), self.follows, steps, self.run.controls[self.points]
            )
            self.drop(is_still, "transitions at a standstill")

    def noise(self, keeps_glitches: bool) -> tuple[Array, Array, Array, Array, str]:
        """States, controls, residuals and changes in a step, and a warning of the glitches that
        were dropped.
        """
        states, controls, after, scales = self._transitions()
        residuals = self.model.residual(states, controls, after) * scales
        is_bad = ~np.isfinite(residuals).all(axis=1)
        if is_bad.any():
            at = int(is_bad.argmax())
            raise ValueError(
                f"{self.name}: the model is not finite at x = {states[at]}, u = {controls[at]}"
            )
        changes = after - self.run.measurements[self.points]
        if keeps_glitches:
            return states, controls, residuals, changes, ""
        errors = errors_of(self.model, states, controls, after)
        is_glitch = find_glitches(errors, self.changes(self.points), self.follows)
        warning = self._describe(self.points[is_glitch]) if is_glitch.any() else ""
        self.drop(is_glitch, "transitions with a glitch")
        kept = ~is_glitch
        return states[kept], controls[kept], residuals[kept], changes[kept], warning

    def _describe(self, glitches: Indices) -> str:
        groups = np.split(glitches, np.flatnonzero(np.diff(glitches) > 1) + 1)
        # The bad readings lie between the first bad transition and the last, to within a step.
        places = [self.run.place(g[0] + 1, max(g[-1], g[0] + 1)) for g in groups[:MAX_NAMED]]
        more = f" and {len(groups) - MAX_NAMED} more places" if len(groups) > MAX_NAMED else ""
        return (
            f"{self.name}: no motion explains the glitches at {', '.join(places)}{more}, so "
            f'{len(glitches)} transitions were dropped. outliers="keep" keeps them'
        )

    def _transitions(self) -> tuple[Array, Array, Array, Array]:
        """States, controls, next states one step later, and the factor on their residuals."""
        controls = self.run.controls[self.points]
        is_unknown = np.isnan(controls.sum(axis=1))
        self.drop(is_unknown, "transitions without a command")
        if not len(self.points):
            causes = ", ".join(f"{count} {cause}" for cause, count in (+self.dropped).items())
            raise ValueError(
                f"{self.name} gives no transition: "
                + (f"it has {causes}" if causes else "it is shorter than one step of the model")
            )
        states, controls = self.states(self.points), controls[~is_unknown]
        after = self.after(self.points)
        lengths = np.diff(self.run.times)[self.points, None] / self.dt
        if np.abs(lengths - 1).max() <= SLACK:
            return states, controls, after, np.ones_like(lengths)

        # Rows that are not exactly a step apart: either the motion had that long, or the stamps
        # jitter about a steady loop. The model's errors tell which.
        errors = errors_of(self.model, states, controls, after)
        surplus = (lengths - 1) * (self.changes(self.points) - errors)
        sizes = [
            np.quantile(np.abs(e), [0.5, 0.9, 0.98], axis=0) for e in (errors, errors - surplus)
        ]
        if np.sum(np.log(sizes[0] + 1e-300) - np.log(sizes[1] + 1e-300)) < 0:
            return states, controls, after, np.ones_like(lengths)
        return states, controls, after - surplus, lengths**-0.5


def standstills(changes: Array, follows: Flags, steps: int, controls: Array | None = None) -> Flags:
    """Transitions in a stretch of at least `steps` in which no state moves beyond sensor jitter."""
    sizes = np.abs(changes)
    is_still = np.all(sizes <= 0.01 * np.quantile(sizes, 0.99, axis=0), axis=1)
    starts = np.append(True, is_still[1:] != is_still[:-1]) | ~follows
    stretch = np.cumsum(starts)
    lengths = np.bincount(stretch)[stretch]
    long: Flags = is_still & (lengths >= steps)
    if np.sum(starts & is_still) < MIN_DWELLS or not all(map(_is_coarse, sizes.T)):
        return long
    # A slow process dwells on each reading of a coarse sensor. It stands only if it dwells far
    # longer than typical, under a command that stays.
    long &= lengths >= 5 * np.quantile(lengths[starts & is_still], 0.9)
    if controls is not None:
        moves = np.append(False, (np.abs(np.diff(controls, axis=0)) > 0).any(axis=1)) & ~starts
        long &= np.bincount(stretch, moves)[stretch] == 0
    return long


def _is_coarse(sizes: Array) -> bool:
    moves = sizes[sizes > 1e-9 * sizes.max()]
    return not len(moves) or bool(np.median(moves) < 3.5 * np.quantile(moves, 0.02))
