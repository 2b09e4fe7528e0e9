"""The choice between the calibrated bound and the paper's."""

from typing import Literal

from d3roc import _checks
from d3roc._checks import MAX_HORIZON
from d3roc.bound.calibrated import calibrated_bound
from d3roc.bound.innovations import innovation_bound
from d3roc.bound.paper import paper_bound
from d3roc.data import NoiseData, Recording
from d3roc.estimation.estimator import HasSystem
from d3roc.noise import KLBound, NoiseModel
from d3roc.system import System


def kl_bound(
    data: NoiseData | Recording,
    noise: NoiseModel | System | HasSystem,
    *,
    horizon: int,
    method: Literal["calibrated", "paper"] = "calibrated",
    confidence: float = 0.95,
    seed: int = 0,
    k: int = 10,
    draws: int = 100,
    threads: int | None = None,
) -> KLBound:
    """Bounds the KL divergence of the noise in `data` from `noise`, over `horizon` steps.

    Data that the noise was not fitted on gives the more honest bound. Given a `Recording`, and for
    `noise` a `System` or a `Problem` with sensors, it bounds the divergence of the filter's
    whitened innovations.

    Args:
        method: "calibrated" removes the estimator's bias, does not depend on units, takes the
            worst region of the state space and counts correlation in time. "paper" is Algorithm 2
            as published, which is mostly bias: it gives over 4 on exactly Gaussian noise.
        confidence: That the calibrated bound is not below the true value.
        k: Which neighbour the estimator uses.
        draws: The paper's M, the samples drawn from the reference. For its method only.
        threads: By default all cores. The result does not depend on it.

    Returns:
        The bound d with its parts, for `Controller(kl_bound=)`.

    Raises:
        ValueError: If there are too few residuals, or the method does not suit the data.
    """
    from threadpoolctl import threadpool_limits

    _checks.choice(method, "method", ["calibrated", "paper"])
    horizon = _checks.whole(horizon, "horizon", 1, MAX_HORIZON)
    confidence = _checks.probability(confidence, "confidence")
    seed, k = _checks.seed_value(seed), _checks.whole(k, "k", 1, 1000)
    count = _checks.thread_count(threads)
    with threadpool_limits(1):
        if isinstance(data, Recording):
            if method == "paper" or isinstance(noise, NoiseModel):
                raise ValueError(
                    'a Recording needs a problem with sensors for noise, and method="calibrated"'
                )
            return innovation_bound(data, noise, horizon, confidence, seed, k, count)
        _checks.instance(data, "data", NoiseData)
        noise = _checks.instance(noise, "noise", NoiseModel)
        if method == "paper":
            if noise.has_memory:
                raise ValueError('method="paper" is for white noise, and this noise has memory')
            draws = _checks.whole(draws, "draws", k, 1_000_000)
            return paper_bound(data, noise, horizon, seed, k, draws, count)
        return calibrated_bound(data, noise, horizon, confidence, seed, k, count)
