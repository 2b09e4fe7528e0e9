"""The learned terms for a reader: their formulas, sizes and gains, and their figure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from d3roc._checks import Array
from d3roc._figures import COLORS, literal, new_figure
from d3roc._tables import Rows
from d3roc.models import Model
from d3roc.models.correction import Factor, Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class LearnedTerm:
    """One of the terms that `identify(learn=True)` has added to the model.

    Attributes:
        target: What it is added to: a command, or the rate of a state.
        formula: In the model's names and units. The manual defines its functions.
        size: Its root mean square over the logs, in the target's unit.
        gain: The share of the forecasts' error that it removes, for the sensor that it helps most.
            That is of the error that the terms before it in `fit.terms` leave.
        sensor: That sensor's name.
        abscissa: What its figure has on the horizontal axis.
        samples: (rows, 3): that quantity, the term's value, and the value that the log asks for.
    """

    target: str
    formula: str
    size: float
    gain: float
    sensor: str
    abscissa: str = field(repr=False)
    samples: Array = field(repr=False)

    def __str__(self) -> str:
        return f"{self.target} += {self.formula}"


def term_rows(terms: Sequence[LearnedTerm]) -> Rows:
    rows = [
        [each.target, each.formula, f"{each.size:.3g}", f"{each.gain:.0%} for {each.sensor}"]
        for each in terms
    ]
    return [["added to", "learned term", "RMS size", "cuts the forecasts' error by"], *rows]


def draw_terms(terms: Sequence[LearnedTerm]) -> "Figure":
    columns = min(len(terms), 3)
    figure, axes = new_figure(-(-len(terms) // columns), columns, (4.0, 2.8))
    for term, axis in zip(terms, axes, strict=False):
        across, own, asked = term.samples[np.argsort(term.samples[:, 0])].T
        axis.plot(across, asked, ".", color=COLORS[0], ms=3, alpha=0.5, label="the log")
        axis.plot(across, own, color=COLORS[1], lw=2, label="the term")
        axis.set_title(literal(term.formula), fontsize=9, wrap=True)
        axis.locator_params(nbins=5)
        axis.set(xlabel=literal(term.abscissa), ylabel=literal(term.target))
    for axis in axes[len(terms) :]:
        axis.set_visible(False)
    figure.legend(handles=axes[0].lines, loc="outside upper center", ncols=2)
    return figure


def name_of_target(model: Model, target: int, x: Array, u: Array) -> str:
    """At some points of the log. A rate is by the second, or by the step in a model without dt."""
    if (j := target - model.m) < 0:
        return f"the command {model.control_names[target]}"
    column = model.noise_map(x, u)[:, :, j]
    moved = np.flatnonzero(column.any(axis=0))
    if len(moved) == 1 and (column[:, moved] == 1).all():
        return f"the rate of {model.state_names[moved[0]]}"
    if model.noise_frame == "body" and j < 2:
        return f"the speed {['along', 'across'][j]} the heading"
    return f"the rate of noise component {j}"


def formula_of(factors: Sequence[Factor], names: Sequence[str]) -> str:
    """Without the weight. It is empty for a constant."""
    powers = {each: list(factors).count(each) for each in factors}
    return " × ".join(
        _written(each, names[each.input]) + " ²³⁴"[power - 1].strip()
        for each, power in powers.items()
    )


def _written(factor: Factor, name: str) -> str:
    _, shape, center, width = factor
    if shape is Shape.SINE:
        return f"{'cos' if center else 'sin'}({name})"
    gap = f"{name} {'−+'[center < 0]} {abs(center):g}" if center else name
    if shape is Shape.LINEAR:
        return f"({gap})" if center else gap
    if shape is Shape.SIGNED_SQUARE:
        return f"{name}|{name}|"
    inner = f"({gap})" if center else gap
    return f"{shape.name.lower()}({inner} / {width:g})".replace("/ -", "/ −")
