"""Which state of a model says where the robot points."""

from collections.abc import Sequence

import numpy as np

from d3roc.models.base import Model

NAMES = ("yaw", "heading", "psi")


def heading_of(model: Model, plane: Sequence[int]) -> int | None:
    """The state of that name, or else the one that only turns the robot's motion in the plane."""
    others = [i for i in range(model.n) if i not in plane]
    named = [i for i in others if model.state_names[i].lower() in NAMES]
    found = named or [i for i in others if _turns_motion(model, list(plane), i)]
    return found[0] if len(found) == 1 else None


def _turns_motion(model: Model, plane: list[int], state: int) -> bool:
    """A pitch angle turns a force, and so fails this."""
    rng = np.random.default_rng(0)
    x, u = np.tile(rng.uniform(0.2, 0.6, model.n), (2, 1)), rng.uniform(0.2, 0.6, model.m)
    x[1, state] += np.pi / 2
    with np.errstate(all="ignore"):
        move, turned = model.step(x, [u, u]) - x
    move[plane] = -move[plane[1]], move[plane[0]]
    return bool(move[plane].any() and np.allclose(turned, move, atol=1e-3 * np.hypot(*move[plane])))
