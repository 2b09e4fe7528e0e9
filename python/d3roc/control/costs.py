"""Cost terms. They add with `+`."""

import copy
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc.models import Model
from d3roc.models.hidden import square_with_hidden, with_hidden


class Cost(_checks.Frozen):
    """The base class of the cost terms. They add with `+`, in any order, to the same effect."""

    # What a term asks of the whole cost; see `QuadraticCost`.
    has_riccati_terminal_cost = False
    has_steady_u_ref = False

    @property
    def terms(self) -> tuple["Cost", ...]:
        """The terms of a sum, or else this cost alone."""
        return self.__dict__.get("terms", (self,))  # type: ignore[no-any-return]

    def __add__(self, other: "Cost") -> "Cost":
        return _Sum(self, other) if isinstance(other, Cost) else NotImplemented

    def __radd__(self, other: int) -> "Cost":
        # Lets the built-in `sum` start from zero.
        return self if other == 0 else NotImplemented

    def native_costs(self, model: Model) -> list["_core.AnyCost"]:
        raise TypeError("Cost is only a base: use SymbolicCost for a cost of your own")


class _Sum(Cost):
    def __init__(self, *costs: Cost) -> None:
        self.__dict__["terms"] = tuple(term for cost in costs for term in cost.terms)

    def native_costs(self, model: Model) -> list["_core.AnyCost"]:
        return [each for term in self.terms for each in term.native_costs(model)]


class QuadraticCost(Cost):
    """½ eᵀQe + ½ vᵀRv at each stage and ½ eᵀQf e at the end, for e = x − goal, v = u − u_ref.

    Each weight is a diagonal or a matrix; Q and R may also be (horizon, ., .). Qf defaults to the
    last Q. Errors in angles are wrapped. A step's `reference=` takes the place of `goal`.

    Args:
        Qf: Or "riccati": the cost of all the time after the horizon, for the plant with its lags
            and delays, linearised at the end of each step's reference. Near that point the
            controller is then the LQR at any horizon. It counts every `QuadraticCost` and
            `ChangeCost` of a sum.
        u_ref: Or "steady": the command that holds the reference, under the estimated offsets. With
            `drift=` a set-point is then met exactly, whatever R is. It holds for a whole sum too.

    Attributes:
        Qf, u_ref: The numbers; the defaults where a word was given.
        has_riccati_terminal_cost, has_steady_u_ref: Whether a word was given.

    Raises:
        ValueError: If a size does not fit, Q or Qf is indefinite, or R is not positive definite.
    """

    _has_default_qf = False  # as in pickles that do not say

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        Qf: ArrayLike | Literal["riccati"] | None = None,
        *,
        goal: ArrayLike | None = None,
        u_ref: ArrayLike | Literal["steady"] | None = None,
    ) -> None:
        self.has_riccati_terminal_cost = _is_word(Qf, "Qf", "riccati")
        self.has_steady_u_ref = _is_word(u_ref, "u_ref", "steady")
        Qf = None if self.has_riccati_terminal_cost else Qf
        u_ref = None if self.has_steady_u_ref else u_ref
        self._has_default_qf = Qf is None
        self.Q = _checks.square(Q, "Q", stacked=True)
        self.R = _checks.square(R, "R", stacked=True)
        n, m = self.Q.shape[-1], self.R.shape[-1]
        last = self.Q.reshape(-1, n, n)[-1]
        self.Qf = last if Qf is None else _checks.shaped(_checks.square(Qf, "Qf"), "Qf", (n, n))
        self.goal = _checks.shaped(np.zeros(n) if goal is None else goal, "goal", (n,))
        self.u_ref = _checks.shaped(np.zeros(m) if u_ref is None else u_ref, "u_ref", (m,))
        self._compile()

    @property
    def has_default_qf(self) -> bool:
        """Whether Qf is the last Q because no numbers were given for it."""
        return self._has_default_qf

    def _compile(self, hidden: int = 0) -> _core.QuadraticCost:
        n = len(self.goal) + hidden
        Q, Qf = (square_with_hidden(each, n, hidden) for each in (self.Q, self.Qf))
        goal = with_hidden(self.goal, n, hidden)
        return _core.QuadraticCost(n, len(self.u_ref), Q, self.R, Qf, goal, self.u_ref)

    def native_costs(self, model: Model) -> list["_core.AnyCost"]:
        n, hidden = model.n, model.hidden_states
        for name, size, least, most in [
            ("Q", len(self.goal), n - hidden, n),
            ("R", len(self.u_ref), model.m, model.m),
        ]:
            if not least <= size <= most:
                raise ValueError(f"{name} is {size}×{size}, but the model needs {least}×{least}")
        return [self._for_model(model, lambda _: self._compile(n - len(self.goal)))]


def _is_word(given: object, name: str, word: str) -> bool:
    if isinstance(given, str) and given != word:
        raise ValueError(f'{name} must be numbers or "{word}", not {given!r}')
    return isinstance(given, str)


def add_derived_terms(native: _core.Problem, cost: Cost) -> _core.Problem:
    """Those that the core works out from each step's reference."""
    quadratics = [term for term in cost.terms if isinstance(term, QuadraticCost)]
    if any(term.has_riccati_terminal_cost for term in cost.terms):
        if any(not term.has_default_qf and term.Qf.any() for term in quadratics):
            raise ValueError(
                'Qf="riccati" holds for the whole cost, so no other term may have a Qf'
            )
        native = native.with_riccati_terminal_cost()
    if any(term.has_steady_u_ref for term in cost.terms):
        if any(term.u_ref.any() for term in quadratics):
            raise ValueError(
                'u_ref="steady" holds for the whole cost, so no other term may have a u_ref'
            )
        native = native.with_steady_u_ref()
    return native


def with_riccati_terminal_cost(cost: Cost) -> Cost | None:
    """None if it has a terminal cost of the user's own, or that one already, or no Q at all."""
    quadratics = [term for term in cost.terms if isinstance(term, QuadraticCost)]
    is_open = all(term.has_default_qf and not term.has_riccati_terminal_cost for term in quadratics)
    if not is_open or not any(term.Q.any() for term in quadratics):
        return None
    terms = [_with_riccati(term) if term in quadratics else term for term in cost.terms]
    return _Sum(*terms) if len(terms) > 1 else terms[0]


def _with_riccati(term: Cost) -> Cost:
    twin = copy.copy(term)
    vars(twin).update(has_riccati_terminal_cost=True)
    return twin


class ChangeCost(Cost):
    """A cost on the moves of the commands, also known as move suppression.

    It is ½ vᵀWv at each stage, for v = u − the command before it. W may be a diagonal.

    Raises:
        ValueError: If the weights are not a square matrix or a diagonal.
    """

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = _checks.square(weights, "weights")

    def native_costs(self, model: Model) -> list["_core.AnyCost"]:
        weights = _checks.shaped(self.weights, "ChangeCost's weights", (model.m, model.m))
        return [_core.ChangeCost(weights.ravel().tolist())]
