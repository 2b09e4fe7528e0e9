"""The terms that may be learned: products of simple functions of the states and the commands."""

from collections.abc import Iterable, Sequence
from itertools import combinations, combinations_with_replacement, product

import numpy as np

from d3roc._checks import Array
from d3roc.identification.learning.motion import Motion
from d3roc.identification.learning.structure import open_components, readable_states
from d3roc.models import Model, Sensors
from d3roc.models.correction import Correction, Factor, Product, Range, Shape

Factors = tuple[Factor, ...]

# Shares of an input's range in the logs.
SLACK, FADE = 0.05, 0.25
SIGN_WIDTHS, RAMP_WIDTH = (0.007, 0.02, 0.045, 0.1), 0.05
RAMP_PLACES = (0.2, 0.35, 0.5, 0.65, 0.8)
MOST_FOR_CUBICS = 10  # inputs. With more, a cubic can only grow from a term that was kept.
MOST_FACTORS = 4
BUMPS_ON_A_LINE, BUMPS_ON_A_SIDE = 7, 4


class Library:
    """Its inputs are the commands that vary, and the states that the motion depends on."""

    def __init__(
        self, motion: Motion, commands: Array, sensors: Sensors, deviations: Array
    ) -> None:
        """`commands` are the logged ones, as the model would get them without a lag.

        `deviations` are those of the noise.
        """
        model = self._model = motion.model
        ends = np.hstack(
            [np.quantile(each, [0.001, 0.999], axis=0) for each in (motion.x, commands)]
        )
        varies = np.ptp(ends, axis=0) > 1e-4 * np.abs(ends).max(axis=0)
        is_input = np.append(readable_states(motion), np.ones(model.m, dtype=bool))
        inputs = np.flatnonzero(is_input & varies).tolist()
        self._ends = {
            i: (float(ends[0, i]), float(ends[1, i])) for i in inputs if i not in model.angles
        }
        self.ranges = [
            Range(i, low - SLACK * (high - low), high + SLACK * (high - low), FADE * (high - low))
            for i, (low, high) in self._ends.items()
        ]
        is_open = open_components(motion, sensors, deviations, varies[model.n :])
        self.targets: list[int] = np.flatnonzero(np.append(varies[model.n :], is_open)).tolist()
        self._plain = [Factor(i, Shape.LINEAR, self._origin(i)) for i in self._ends] + [
            Factor(i, Shape.SINE, center)
            for i in inputs
            if i in model.angles
            for center in (0.0, -np.pi / 2)
        ]

    def candidates(self, kept: Sequence[Product]) -> list[Factors]:
        """The simplest come first. A term that was kept may grow by a factor."""
        plain, shaped = self._plain, [each for i in self._ends for each in self._shaped(i)]
        found: list[Iterable[Factors]] = [[()], zip(plain), zip(shaped)]
        found.append(combinations_with_replacement(plain, 2))
        common = [each for i in self._ends for each in self._about_zero(i, SIGN_WIDTHS[2:3])]
        found.append((a, b) for a, b in product(common, plain) if a.input != b.input)
        if len(plain) <= MOST_FOR_CUBICS:
            found.append(combinations_with_replacement(plain, 3))
        found += [
            ((*each.factors, more) for more in plain + common)
            for each in kept
            if len(each.factors) < MOST_FACTORS
        ]
        return list(dict.fromkeys(tuple(sorted(each)) for group in found for each in group))

    def linear(self) -> list[Factors]:
        return [(), *zip(self._plain)]

    def variants(self, product: Product) -> list[Product]:
        """With each width of a lone sign, since the sharpest may break the limits on slopes."""
        if len(product.factors) != 1 or product.factors[0].shape is not Shape.SIGN:
            return [product]
        own = self._about_zero(product.factors[0].input, SIGN_WIDTHS)
        return [Product(product.target, (each,)) for each in own if each.shape is Shape.SIGN]

    def bases(self) -> list[list[Factors]]:
        """Grids of bumps over each input, and over each pair of them."""
        lines: list[list[Factors]] = [
            [(each,) for each in self._bumps(i, BUMPS_ON_A_LINE)] for i in self._ends
        ]
        sides = [self._bumps(i, BUMPS_ON_A_SIDE) for i in self._ends]
        return lines + [[(a, b) for a, b in product(*pair)] for pair in combinations(sides, 2)]

    def _origin(self, i: int) -> float:
        """Zero, unless the logs stay far from it, as a temperature does."""
        low, high = self._ends[i]
        is_near = min(abs(low), abs(high)) < high - low or low < 0 < high
        return 0.0 if is_near else _rounded((low + high) / 2, high - low)

    def _about_zero(self, i: int, widths: Sequence[float]) -> list[Factor]:
        low, high = self._ends[i]
        span = high - low
        if not low - SLACK * span < 0 < high + SLACK * span:
            return []
        signs = [Factor(i, Shape.SIGN, 0.0, _rounded(w * span, w * span)) for w in widths]
        return signs + [Factor(i, Shape.SIGNED_SQUARE)] * (min(-low, high) > SLACK * span)

    def _shaped(self, i: int) -> list[Factor]:
        """A ramp rises towards the nearer end."""
        low, high = self._ends[i]
        width = _rounded(RAMP_WIDTH * (high - low), RAMP_WIDTH * (high - low))
        return self._about_zero(i, SIGN_WIDTHS) + [
            Factor(i, Shape.RAMP, _rounded(low + place * (high - low), high - low), side * width)
            for place in RAMP_PLACES
            for side in (-1, 1)
            if side * (place - 0.5) >= 0
        ]

    def _bumps(self, i: int, count: int) -> list[Factor]:
        centers, spacing = np.linspace(*self._ends[i], count, retstep=True)
        return [Factor(i, Shape.BUMP, each, 1.5 * float(spacing)) for each in centers.tolist()]


def values_of(model: Model, terms: Sequence[Factors], points: Array) -> Array:
    """(terms, points), with a weight of one and no fade."""
    known = {
        factor: Correction([Product(0, (factor,))], [1.0]).native.sums(model.native, points)[:, 0]
        for factor in dict.fromkeys(factor for each in terms for factor in each)
    }
    values = np.ones((len(terms), len(points)))
    for row, factors in zip(values, terms, strict=True):
        for factor in factors:
            row *= known[factor]
    return values


def _rounded(value: float, span: float) -> float:
    """To two digits of the span, for a formula that can be read."""
    return round(value, 1 - int(np.floor(np.log10(span)))) + 0.0
