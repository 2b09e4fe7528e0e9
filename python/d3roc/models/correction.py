"""Learned terms that are added to a model's dynamics."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.base import Model
from d3roc.models.stages import ParameterValues


class Shape(IntEnum):
    """As in the core's `correction.hpp`, which has the formulas."""

    LINEAR = 0
    SIGNED_SQUARE = 1
    SIGN = 2
    RAMP = 3
    BUMP = 4
    SINE = 5


class Factor(NamedTuple):
    input: int  # a position in (x, u)
    shape: Shape
    center: float = 0.0
    width: float = 1.0


class Product(NamedTuple):
    target: int  # a position among the controls, and then the noise's components
    factors: tuple[Factor, ...]


class Range(NamedTuple):
    input: int
    lower: float
    upper: float
    fade: float


class Correction(_checks.Frozen):
    """The terms that `identify(learn=True)` adds to a model, as a `System` takes them.

    A step becomes x' = f(x, u + e) + g(x, u + e) (d + w), where e and d are sums of terms in x and
    u. Outside the logs they fade to zero, and the noise w widens. Take one from `fit.correction`,
    and read it in `fit.terms`: the constructor's arguments are not public.
    """

    def __init__(
        self,
        products: Sequence[Product],
        weights: ArrayLike,
        ranges: Sequence[Range] = (),
        extra_variances: ArrayLike = (),
    ) -> None:
        self.products, self.ranges = tuple(products), tuple(ranges)
        self.weights = _checks.shaped(weights, "weights", (len(self.products),))
        self.extra_variances = _checks.real_array(extra_variances, "extra_variances")

    def step(
        self, model: Model, x: ArrayLike, u: ArrayLike, *, parameters: ParameterValues | None = None
    ) -> Array:
        """Returns what `model.step` does, with the terms.

        Raises:
            ValueError: If the model has other sizes than the one that they were learned for.
        """
        controls, pushes = split_sums(self, model, x, u)
        maps = model.noise_map(x, controls, parameters=parameters)
        moved: Array = model.step(x, controls, parameters=parameters)
        return moved + (maps @ pushes[..., None])[..., 0]

    def __repr__(self) -> str:
        return f"<Correction: {len(self.products)} term(s)>"

    @cached_property
    def native(self) -> _core.Correction:
        factors = [factor for each in self.products for factor in each.factors]
        return _core.Correction(
            {
                "targets": [each.target for each in self.products],
                "factor_counts": [len(each.factors) for each in self.products],
                "weights": self.weights,
                "extra_variances": self.extra_variances,
                **dict(zip(_FACTOR_FIELDS, np.reshape(factors, (-1, 4)).T, strict=True)),
                **dict(zip(_RANGE_FIELDS, np.reshape(self.ranges, (-1, 4)).T, strict=True)),
            }
        )


_FACTOR_FIELDS = ("inputs", "shapes", "centers", "widths")
_RANGE_FIELDS = ("range_inputs", "lower", "upper", "fades")


def correction_from(fields: Mapping[str, Any]) -> Correction | None:
    """From the section of a controller file, which the core has checked."""
    if not fields:
        return None

    def rows(*names: str) -> "zip[tuple[Any, ...]]":
        return zip(*(fields.get(name, ()) for name in names), strict=True)

    factors = (Factor(int(i), Shape(int(s)), *rest) for i, s, *rest in rows(*_FACTOR_FIELDS))
    return Correction(
        [
            Product(int(target), tuple(islice(factors, int(count))))
            for target, count in rows("targets", "factor_counts")
        ],
        fields.get("weights", ()),
        [Range(int(i), *rest) for i, *rest in rows(*_RANGE_FIELDS)],
        fields["extra_variances"],
    )


def split_sums(
    correction: Correction, model: Model, x: ArrayLike, u: ArrayLike
) -> tuple[Array, Array]:
    """u + e, and d."""
    states, controls = _checks.rows(x, "x", model.n), _checks.rows(u, "u", model.m)
    points = np.concatenate([states, controls], axis=-1)
    sums = correction.native.sums(model.native, points).reshape(*points.shape[:-1], -1)
    return controls + sums[..., : model.m], sums[..., model.m :]


def corrected_step(
    model: Model, correction: Correction | None, x: Array, u: Array, given: ParameterValues | None
) -> Array:
    if correction is None:
        return model.step(x, u, parameters=given)
    return correction.step(model, x, u, parameters=given)


def corrected_residual(
    model: Model,
    correction: Correction | None,
    x: Array,
    u: Array,
    x_next: Array,
    given: ParameterValues | None,
) -> Array:
    controls, pushes = (u, 0.0) if correction is None else split_sums(correction, model, x, u)
    return model.residual(x, controls, x_next, parameters=given) - pushes
