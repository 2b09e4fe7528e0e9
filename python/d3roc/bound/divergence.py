"""The nearest-neighbour estimate of KL divergence."""

from typing import Literal

from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array

_SEARCHES = ["auto", "tree", "brute-force"]


def knn_divergence(
    p: ArrayLike,
    q: ArrayLike,
    *,
    k: int = 10,
    search: Literal["auto", "tree", "brute-force"] = "auto",
    threads: int | None = None,
) -> float:
    """Estimates D(p ‖ q) in nats from samples, one in each row (Wang, Kulkarni and Verdú, 2009).

    The estimate is biased in many dimensions, can be negative, and depends on the units: scale the
    coordinates alike first. Repeated points are spread over their quantisation cell, and a
    coordinate that is one constant in both sets is left out.

    Args:
        search: A k-d tree or blocked brute force; by default the faster. They give the same result.
        threads: By default all cores. The result does not depend on it.

    Returns:
        The estimate, which may be negative.

    Raises:
        ValueError: If the samples differ in their dimension, or are too few for k.
    """
    return _core.knn_divergence(
        _samples(p, "p"),
        _samples(q, "q"),
        _checks.whole(k, "k", 1, 2**30),
        _SEARCHES.index(_checks.choice(search, "search", _SEARCHES)),
        _checks.thread_count(threads),
    )


def _samples(value: ArrayLike, name: str) -> Array:
    array = _checks.real_array(value, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (samples, dimension), not {array.shape}")
    return array if array.ndim == 2 else array[:, None]
