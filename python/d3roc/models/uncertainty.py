"""How far a fitted model's parameters may be from the truth."""

from dataclasses import dataclass

from d3roc._checks import Array


@dataclass(frozen=True, eq=False)
class ParameterUncertainty:
    """What a fit knows of its own errors. `tune` replays on plants that are drawn from it.

    Attributes:
        guesses: Each fitted number's value before the fit, by its name in `Model.parameter_values`.
        draws: (count, numbers): values that the logs allow, in that order.
        errors: The standard errors, by the same names; None if they are not known.
    """

    guesses: dict[str, float]
    draws: Array
    errors: dict[str, float] | None = None
