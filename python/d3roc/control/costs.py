"""Cost terms. They add with `+`."""

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc.models import Model


class Cost(_checks.Frozen):
    """Base of the cost terms and their sums."""

    @property
    def terms(self) -> tuple["Cost", ...]:
        """Those of a sum; else this cost alone."""
        return self.__dict__.get("terms", (self,))  # type: ignore[no-any-return]

    def __add__(self, other: "Cost") -> "Cost":
        return _Sum(self, other) if isinstance(other, Cost) else NotImplemented

    def __radd__(self, other: int) -> "Cost":
        # Lets the built-in `sum` start from zero.
        return self if other == 0 else NotImplemented

    def add_to(self, native: _core.Cost, model: Model) -> None:
        raise TypeError("Cost is only a base: use SymbolicCost for a cost of your own")


class _Sum(Cost):
    def __init__(self, *costs: Cost) -> None:
        self.__dict__["terms"] = tuple(term for cost in costs for term in cost.terms)

    def add_to(self, native: _core.Cost, model: Model) -> None:
        for term in self.terms:
            term.add_to(native, model)


class QuadraticCost(Cost):
    """½ eᵀQe + ½ vᵀRv at each stage and ½ eᵀQf e at the end, for e = x − goal, v = u − u_ref.

    Each weight is a diagonal or a matrix; Q and R may also be (horizon, ., .). Qf defaults to the
    last Q. Errors in angles are wrapped. A step's `reference=` takes the place of `goal`.
    """

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        Qf: ArrayLike | None = None,
        *,
        goal: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
    ) -> None:
        self.Q = _checks.square(Q, "Q", stacked=True)
        self.R = _checks.square(R, "R", stacked=True)
        n, m = self.Q.shape[-1], self.R.shape[-1]
        last = self.Q.reshape(-1, n, n)[-1]
        self.Qf = last if Qf is None else _checks.shaped(_checks.square(Qf, "Qf"), "Qf", (n, n))
        self.goal = _checks.shaped(np.zeros(n) if goal is None else goal, "goal", (n,))
        self.u_ref = _checks.shaped(np.zeros(m) if u_ref is None else u_ref, "u_ref", (m,))
        self._compile()

    def _compile(self) -> _core.QuadraticCost:
        sizes = len(self.goal), len(self.u_ref)
        return _core.QuadraticCost(*sizes, self.Q, self.R, self.Qf, self.goal, self.u_ref)

    def add_to(self, native: _core.Cost, model: Model) -> None:
        for name, size, wanted in [("Q", len(self.goal), model.n), ("R", len(self.u_ref), model.m)]:
            if size != wanted:
                raise ValueError(f"{name} is {size}×{size}, but the model needs {wanted}×{wanted}")
        native.add(self._for_model(model, lambda _: self._compile()))


class ChangeCost(Cost):
    """½ vᵀWv at each stage, for v = u − the command before it. W may be a diagonal."""

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = _checks.square(weights, "weights")

    def add_to(self, native: _core.Cost, model: Model) -> None:
        weights = _checks.shaped(self.weights, "ChangeCost's weights", (model.m, model.m))
        native.add(_core.ChangeCost(weights.ravel().tolist()))
