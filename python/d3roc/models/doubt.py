"""How far a fitted model's parameters may be off."""

from dataclasses import dataclass

from d3roc._checks import Array


@dataclass(frozen=True, eq=False)
class Doubt:
    """What `tune` stresses its replays with.

    Attributes:
        guesses: Each fitted number's value before the fit, by its name in `Model.parameter_values`.
        draws: (count, numbers): values that the logs allow, in that order.
    """

    guesses: dict[str, float]
    draws: Array
