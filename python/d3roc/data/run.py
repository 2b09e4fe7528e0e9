"""One run's transitions, and what the model makes of them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array, Indices, wrap_angle
from d3roc.data.glitches import find_glitches
from d3roc.data.resample import SLACK, Control, Flags, Grid, standstills
from d3roc.models import Model

MAX_NAMED = 8


def errors_of(model: Model, states: Array, controls: Array, after: Array) -> Array:
    """How far each next state is from the model's, in the states' own units."""
    errors: Array = after - model.step(states, controls)
    errors[:, model.angles] = wrap_angle(errors[:, model.angles])
    return errors


@dataclass
class Run:
    """`points` are those of the grid at which the transitions still in use start."""

    name: str
    model: Model
    grid: Grid
    commands: list[Control]
    points: Indices
    dropped: Counter[str]

    @property
    def dt(self) -> float:
        return self.model.dt or 1.0

    @property
    def follows(self) -> Flags:
        return np.equal(np.diff(self.points, prepend=-2), 1)

    def states(self, points: Indices) -> Array:
        states = self.grid.states[points]
        states[:, self.model.angles] = wrap_angle(states[:, self.model.angles])
        return states

    def controls(self, points: Indices, delay: float) -> Array:
        return np.column_stack([each.during(self.grid, points, delay) for each in self.commands])

    def changes(self, points: Indices) -> Array:
        return self.grid.states[points + 1] - self.grid.states[points]

    def drop(self, is_dropped: Flags, cause: str) -> None:
        self.dropped[cause] += int(is_dropped.sum())
        self.points = self.points[~is_dropped]

    def drop_standstills(self, seconds: float) -> None:
        if len(self.points):
            steps = max(round(seconds / self.dt), 1)
            is_still = standstills(self.changes(self.points), self.follows, steps)
            self.drop(is_still, "transitions at a standstill")

    def noise(self, delay: float, keeps_glitches: bool) -> tuple[Array, Array, Array, Array, str]:
        """States, controls, residuals and changes in a step, and a warning of the glitches that
        were dropped.
        """
        states, controls, after, scales = self._transitions(delay)
        residuals = self.model.residual(states, controls, after) * scales
        is_bad = ~np.isfinite(residuals).all(axis=1)
        if is_bad.any():
            at = int(is_bad.argmax())
            raise ValueError(
                f"{self.name}: the model is not finite at x = {states[at]}, u = {controls[at]}"
            )
        changes = after - self.grid.states[self.points]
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
        places = [self.grid.place(g[0] + 1, max(g[-1], g[0] + 1)) for g in groups[:MAX_NAMED]]
        more = f" and {len(groups) - MAX_NAMED} more places" if len(groups) > MAX_NAMED else ""
        return (
            f"{self.name}: no motion explains the glitches at {', '.join(places)}{more}, so "
            f'{len(glitches)} transitions were dropped. outliers="keep" keeps them'
        )

    def _transitions(self, delay: float) -> tuple[Array, Array, Array, Array]:
        """States, controls, next states one step later, and the factor on their residuals."""
        controls = self.controls(self.points, delay)
        is_unknown = np.isnan(controls.sum(axis=1))
        self.drop(is_unknown, "transitions without a command")
        if not len(self.points):
            causes = ", ".join(f"{count} {cause}" for cause, count in (+self.dropped).items())
            raise ValueError(
                f"{self.name} gives no transition: "
                + (f"it has {causes}" if causes else "it is shorter than one step of the model")
            )
        states, controls = self.states(self.points), controls[~is_unknown]
        after = self.grid.states[self.points + 1]
        lengths = np.diff(self.grid.times)[self.points, None] / self.dt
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
