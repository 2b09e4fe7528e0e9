"""The steps of a log as the smoother sees them, and what a term on each target would do to them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from d3roc import _core
from d3roc._checks import Array, Flags, Indices
from d3roc.data.series import even_blocks
from d3roc.identification.fit_data import BURN_IN, FitData, measured_inputs
from d3roc.identification.hypothesis import Hypothesis
from d3roc.models import Model
from d3roc.models.correction import Correction, corrected_residual

MOST_ROWS = 3000


@dataclass(frozen=True, eq=False)
class Motion:
    model: Model
    x: Array
    u: Array  # what the actuators made of the commands
    x_next: Array
    inputs: dict[str, Array]  # the measured ones
    rows: Indices  # of the log

    @cached_property
    def points(self) -> Array:
        return np.hstack([self.x, self.u])

    def moves(self) -> Array:
        """What the plain model does in each step, as the noise that would undo it."""
        return self.model.residual(self.x, self.u, self.x, parameters=self.inputs or None)

    def residuals(self, correction: Correction | None) -> Array:
        return corrected_residual(
            self.model, correction, self.x, self.u, self.x_next, self.inputs or None
        )

    @cached_property
    def directions(self) -> Array:
        """(targets, rows, c): the noise that does as much as a unit on each target."""
        model, given, plain = self.model, self.inputs or None, self.residuals(None)
        steps = 1e-4 * (self.u.std(axis=0) + 1e-3 * np.abs(self.u).max(axis=0)) + 1e-12
        commands = [
            (plain - model.residual(self.x, self.u + step, self.x_next, parameters=given)) / size
            for step, size in zip(np.diag(steps), steps, strict=True)
        ]
        units = np.repeat(np.eye(model.noise_size)[:, None], len(plain), axis=1)
        return np.asarray(np.nan_to_num(np.concatenate([commands, units])))

    def part(self, chosen: Indices) -> "Motion":
        series = {name: getattr(self, name)[chosen] for name in ("x", "u", "x_next", "rows")}
        return replace(self, inputs={k: own[chosen] for k, own in self.inputs.items()}, **series)

    def spread(self, count: int) -> "Motion":
        return self.part(np.linspace(0, len(self.x) - 1, count, dtype=np.intp))

    def thinned(self) -> "Motion":
        follows = np.diff(self.rows, prepend=-2) == 1
        return self.part(even_blocks(follows, MOST_ROWS)[0])


def motion_of(fit_data: FitData, fitted: Hypothesis, states: Array) -> Motion:
    """Without the first steps of each stretch, whose states are little more than guesses."""
    model = fitted.python_model()
    rows = np.concatenate(
        [np.arange(each.rows.start + BURN_IN, each.rows.stop - 1) for each in fit_data.stretches]
    )
    inputs = {name: own[rows] for name, own in measured_inputs(model, fit_data.recording).items()}
    driven = driven_commands(fit_data, fitted)
    return Motion(model, states[rows], driven[rows], states[rows + 1], inputs, rows)


def driven_commands(fit_data: FitData, fitted: Hypothesis) -> Array:
    """What the model gets at each row."""
    actuators = replace(fitted, drift=0 * fitted.drift).native()
    return np.concatenate(
        [_driven(actuators, each.controls, fitted.lags > 0) for each in fit_data.stretches]
    )


def _driven(actuators: _core.System, commands: Array, is_lagging: Flags) -> Array:
    driven, passed, hidden = np.empty_like(commands), None, commands[0, is_lagging]
    for t, command in enumerate(commands):
        passed = actuators.limit_command(passed, 1.0, command)
        driven[t], _, hidden = actuators.actuate(hidden, passed, 1.0)
    return driven
