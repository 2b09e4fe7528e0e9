"""Functions h(x, u) that serve both as costs and as constraints."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from d3roc import _checks, _core
from d3roc.control.costs import Cost
from d3roc.models import Model


class Constraint(_checks.Frozen):
    """The base class of what `Problem` takes under `constraints=`.

    Attributes:
        equal: Whether it is an equality h = 0, and not a bound h ≤ 0.
    """

    equal = False

    def native_terms(self, model: Model) -> list[tuple[str, _core.Term]]:
        """What the core takes, each with a name for plans to use."""
        raise TypeError("Constraint is only a base: use SymbolicConstraint for one of your own")


class Recipe(NamedTuple):
    """One function of the core. `tag` is the name of its file in cpp/src/functions."""

    name: str  # for `Breach`
    tag: str
    fields: dict[str, Any]
    weight: float


class FunctionTerm(Cost, Constraint):
    """Soft in a cost, and hard under `constraints=`. A new kind defines only `recipes`."""

    def recipes(self, model: Model) -> Iterable[Recipe]:
        """Returns what the core needs to make each of the term's functions for this model."""
        raise NotImplementedError

    def native_costs(self, model: Model) -> list["_core.AnyCost"]:
        made = self._for_model(model, self._functions)
        return [_core.Term(h, False, self.equal, own.weight) for own, h in made if own.weight > 0]

    def native_terms(self, model: Model) -> list[tuple[str, _core.Term]]:
        made = self._for_model(model, self._functions)
        return [(own.name, _core.Term(h, True, self.equal, own.weight)) for own, h in made]

    def _functions(self, model: Model) -> list[tuple[Recipe, _core.Function]]:
        shape = _core.ModelShape(model.n, model.m, 0, model.angles, model.quaternions)
        return [(own, _core.Function(own.tag, own.fields, shape)) for own in self.recipes(model)]


def checked_name(name: str | None) -> str | None:
    """Of a term whose data are parameters."""
    if name is not None and not (isinstance(name, str) and name):
        raise TypeError(f"name must be a word, not {name!r}")
    return name
