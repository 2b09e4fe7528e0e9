"""A record of the solver's iterations, to print and to plot."""

from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from d3roc._checks import Array
from d3roc._figures import COLORS, add_legend, new_figure, saved
from d3roc._files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Iterations of one step. Any further ones are left out.
CAPACITY = 50_000


class Safeguard(Enum):
    """What the solver resorted to on its way to an iterate."""

    NONE = 0
    FIRST_GUESS = 1
    """The solve starts from a guess of the solver's own."""
    PERTURBATION = 2
    """It starts beside a plan that may be stuck."""
    REGULARIZATION = 3
    """The step was damped, after a failed line search or a singular Hessian."""
    CURVATURE = 4
    """The dynamics' curvature was measured, since the solve crawled."""
    BESIDE_KINK = 5
    """Derivatives were taken beside the trajectory, since on it they are not finite."""


class Iteration(NamedTuple):
    """One iterate of one solve. Iteration zero is its start, and a failed step has length zero."""

    solve: int
    iteration: int
    objective: float
    theta: float
    step_length: float
    regularization: float
    violation: float
    safeguard: Safeguard


class History(Sequence[Iteration]):
    """The iterates of all solves of a step, one solve after another.

    There is a solve for each first guess, for each θ that a search tries, and for each escape.
    """

    def __init__(self, iterations: Sequence[Iteration]) -> None:
        self._iterations = tuple(iterations)

    @classmethod
    def from_rows(cls, rows: Array) -> "History":
        """Returns the history that the core's rows describe."""
        return cls(
            [
                Iteration(int(solve), int(number), value, theta, *step, Safeguard(int(safeguard)))  # type: ignore[call-arg]
                for solve, number, value, theta, *step, safeguard in rows.tolist()
            ]
        )

    def __len__(self) -> int:
        return len(self._iterations)

    def __getitem__(self, index: Any) -> Any:
        return self._iterations[index]

    def solves(self) -> Iterator[list[Iteration]]:
        """Yields the iterations of each solve, as a list."""
        return (list(rows) for _, rows in groupby(self, lambda row: row.solve))

    def __repr__(self) -> str:
        return f"<History: {len(self)} iterates of {len(list(self.solves()))} solve(s)>"

    def __str__(self) -> str:
        lines = ["solve iter      objective      theta    step  regular. violation  safeguard"]
        for row in self:
            step = f"{row.step_length:7.3g} {row.regularization:9.2g}" if row.iteration else ""
            lines.append(
                f"{row.solve:5} {row.iteration:4} {row.objective:14.8g} {row.theta:10.4g} "
                f"{step:17} {row.violation:9.2g}  {_label(row.safeguard)}".rstrip()
            )
        return "\n".join(lines)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Each quantity over the iterates, with a line for each solve and the safeguards marked.

        Returns:
            The figure, which is also saved if `path` is given.
        """
        names = ["objective", "theta", "step_length", "regularization", "violation"]
        figure, axes = new_figure(len(names), 1, (7.0, 1.5))
        breaks = np.flatnonzero(np.diff([row.solve for row in self])) + 1
        places = np.arange(len(self))
        for axis, name in zip(axes, names, strict=True):
            values = np.array([getattr(row, name) for row in self], dtype=float)
            if name in ("step_length", "regularization"):
                values[[row.iteration == 0 for row in self]] = np.nan
            line = np.insert([places, values], breaks, np.nan, axis=1)
            axis.plot(*line, ".-", color="0.35", lw=1, ms=3)
            axis.set(ylabel=name.replace("_", " "), xlim=(-0.5, len(self) - 0.5))
            axis.label_outer()
            known = values[np.isfinite(values)]
            if known.size and known.min() > 0 and known.max() > 30 * known.min():
                axis.set_yscale("log")
        axes[2].set(yscale="linear", ylim=(-0.08, 1.08))
        handles, labels = [], []
        for safeguard, color in zip(list(Safeguard)[1:], COLORS, strict=False):
            if at := [i for i, row in enumerate(self) if row.safeguard is safeguard]:
                handles += axes[0].plot(at, [self[i].objective for i in at], "o", color=color, ms=4)
                labels.append(_label(safeguard))
        if handles:
            add_legend(figure, handles, labels)
        axes[-1].set_xlabel("iterates, one solve after another")
        return saved(figure, path)


def _label(safeguard: Safeguard) -> str:
    return "" if safeguard is Safeguard.NONE else safeguard.name.lower().replace("_", " ")
