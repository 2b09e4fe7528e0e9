"""Plans as earlier releases pickled them."""

from typing import Any

# The core gave a plan as a tuple of these, of which the oldest pickles lack the last few.
_PLAN = (
    "x u K theta risk objective iterations status ok fallback cost violation constraint stage "
    "inner probability margin_is_too_wide sensing pace"
)
_BELIEF = "x covariance hidden disturbance readings parameters parameter_errors is_guess"


def plan_from_tuple(raw: tuple[Any, ...]) -> dict[str, Any]:
    plan = dict(zip(_PLAN.split(), raw, strict=False))
    if (breach := (plan.pop("constraint"), plan.pop("stage")))[1] >= 0:
        plan["breach"] = breach
    if not plan.get("margin_is_too_wide"):
        plan["margin_is_too_wide"] = None
    plan |= _details(plan.pop("sensing", None), plan.pop("pace", None))
    return {name: value for name, value in plan.items() if value is not None}


def upgraded_plan_state(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `Plan`."""
    if "_origin" not in state:
        return state
    _, inner, forecast = state["_origin"]
    details = _details(state.get("_sensing"), state.get("_pace"))
    details |= {} if inner is None else {"inner": inner}
    return state | {"_details": details, "_predicted": forecast}


def _details(sensing: Any, pace: Any) -> dict[str, Any]:
    details: dict[str, Any] = {}
    if sensing is not None:
        names = ("corrections", "error_covariance", "is_uncertain", "adapts")
        details |= zip(names, sensing[1:], strict=True)
        details["belief"] = dict(zip(_BELIEF.split(), sensing[0], strict=False))
    if pace is not None:
        details |= {"place": pace[:2], "elapsed": pace[2]}
    return details
