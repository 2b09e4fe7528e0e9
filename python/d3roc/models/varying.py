"""Parameters of the model that change on the way, and that the filter estimates."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from d3roc import _checks
from d3roc.models import Model
from d3roc.models.base import entries_named

# Of a parameter's value, in a second. A random walk grows with the root of the time.
DEFAULT_DRIFT = 0.05
# Without a fit, it may have drifted for this many steps before the start.
STEPS_OF_DRIFT = 100


class Varying(NamedTuple):
    """How a parameter may change.

    Attributes:
        drift: The standard deviation of its change in a step. By default it wanders by 5% of its
            value in a second. More follows a jump sooner, and noise too.
        error: The standard deviation of its default value: by default the fit's, or without one,
            ten times the drift.
        lower, upper: The estimate stays within them.
    """

    drift: float | None = None
    error: float | None = None
    lower: float = -math.inf
    upper: float = math.inf


VaryingParameters = Sequence[str] | Mapping[str, Varying | float | None]


def resolve(
    given: VaryingParameters | None, model: Model, errors: Mapping[str, float] | None = None
) -> dict[str, Varying]:
    """With an entry for each number, and no defaults left. `errors` are a fit's, likewise."""
    if not isinstance(given, Mapping | Sequence | None):
        raise TypeError('varying must list names, or map them to drifts, such as {"mass": 0.01}')
    named = given if isinstance(given, Mapping) else dict.fromkeys(_listed(given))
    values, resolved = model.parameter_values() if named else {}, {}
    for name, how in named.items():
        for entry in entries_named(name, values):
            drift, error, lower, upper = how if isinstance(how, Varying) else Varying(how)
            label = f"varying[{name!r}]"
            if drift is None and not (values[entry] and model.dt):
                cause = "its default value is zero" if model.dt else "the model has no dt"
                raise ValueError(f"{label} needs a drift, since {cause}")
            if drift is None:
                drift = DEFAULT_DRIFT * abs(values[entry]) * math.sqrt(model.dt or 1)
            drift = _checks.number(drift, f"the drift of {label}", zero=True)
            if error is None:
                error = (errors or {}).get(entry, math.nan)
                error = error if math.isfinite(error) else math.sqrt(STEPS_OF_DRIFT) * drift
            error = _checks.number(error, f"the error of {label}", zero=True)
            limits = _checks.shaped([lower, upper], f"the limits of {label}", (2,), finite=False)
            resolved[entry] = Varying(drift, error, *limits.tolist())
    return resolved


def _listed(given: Sequence[str] | None) -> Sequence[str]:
    return [given] if isinstance(given, str) else given or []
