"""What to say if the margin of a chance constraint is too wide."""

from d3roc.control.plan import Plan


def wide_margin(plan: Plan, bound: float, margin: float | None) -> str:
    cause = (
        "the margins of the chance constraints are too wide for the task"
        if plan.breach is None
        else f"the margin of {plan.breach.name} is too wide for the task: it is met with a "
        f"probability of {plan.probability:.3g}"
    )
    remedies = "a lower probability, or limits that leave the controls more room"
    if margin is not None:
        return f"{cause}. Try a margin below {margin:g}, {remedies}"
    if bound > 0:
        return (
            f"{cause}. They hold for every noise within a kl_bound of {bound:.3g}. Try margin=3, "
            f"the margin that `tune` finds, a smaller kl_bound, {remedies}"
        )
    return f"{cause}. Try {remedies}"
