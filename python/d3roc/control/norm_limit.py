"""A limit on the length of a vector of states and controls."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc.control.terms import FunctionTerm, Recipe, checked_name
from d3roc.models import Model


class NormLimit(FunctionTerm):
    """‖v − center‖ ≤ limit, for some states and controls v.

    It can be a top speed in any direction, a friction circle, a limit on a thrust vector, or a
    round area to stay in. Under `constraints=` it is hard. Added to a cost it is soft, and costs
    ½ weight × (the excess)².

    Args:
        of: The names of the states and controls, or their positions in (x, u). Angles are not
            wrapped. With a control among them, it does not apply at the end of the horizon.
        center: Zero by default.
        name: Makes the centre and the limit parameters, such as "grip.center" and "grip.limit" for
            the name "grip". A step can then give them anew.

    Raises:
        ValueError: If `of` is empty, `limit` is not positive, or `center` has another size.

    Examples:
        >>> puck = d3roc.Linear(np.eye(2), np.eye(2), control_names=["vx", "vy"])
        >>> cost, noise = d3roc.QuadraticCost([1, 1], [1, 1]), d3roc.StationaryNoise([0, 0])
        >>> speed = d3roc.NormLimit(["vx", "vy"], 0.5)
        >>> problem = d3roc.Problem(puck, cost, noise, horizon=5, constraints=[speed])
        >>> d3roc.solve(problem, [-30, -40]).u[0].round(3)
        array([0.3, 0.4])
    """

    def __init__(
        self,
        of: Sequence[str | int],
        limit: float,
        *,
        center: ArrayLike | None = None,
        weight: float = 100.0,
        name: str | None = None,
    ) -> None:
        self.of = (of,) if isinstance(of, str) else tuple(of)
        if not self.of:
            raise ValueError("of must name at least one state or control")
        size = len(self.of)
        self.center = _checks.shaped(
            np.zeros(size) if center is None else center, "center", (size,)
        )
        self.limit, self.weight = _checks.number(limit, "limit"), _checks.number(weight, "weight")
        self.name = checked_name(name)

    def recipes(self, model: Model) -> list[Recipe]:
        names = model.state_names + model.control_names
        inputs = _checks.positions(self.of, "of", names, len(names))
        fields = {
            "inputs": inputs,
            "center": self.center,
            "limit": self.limit,
            "name": self.name or "",
        }
        label = self.name or f"the limit on the norm of {', '.join(names[i] for i in inputs)}"
        return [Recipe(label, "norm_limit", fields, self.weight)]
