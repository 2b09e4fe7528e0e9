"""GPs on the log variance and on the mean, fitted to single residuals.

Hyperparameters maximise a variational bound on the marginal likelihood, which charges for the
part of the prior that the centres cannot represent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from d3roc import _core
from d3roc._checks import Array
from d3roc.noise.gp.basis import Basis
from d3roc.noise.gp.layout import Layout

# In standard deviations of each input. Longer scales would extrapolate with a confidence that new
# runs do not bear out. Past three inputs the limit grows, so that the centres still cover the data.
SHORTEST, LONGEST = 0.05, 2.0


@dataclass(frozen=True)
class Posterior:
    misfit: float
    weights: Array
    information: Array
    fitted: Array


# (features, unrepresented prior variance, values, weights, prior variance, a guess at the fitted
# values) -> the posterior
Likelihood = Callable[[Array, Array, Array, Array, float, Array], Posterior]


@dataclass(frozen=True)
class Fit:
    process: _core.GaussianProcess
    hyperparameters: Array  # logarithms of the length scales and of the signal's deviation


def fit_log_variance(
    layout: Layout, squares: Array, weight: float, start: Fit | None = None
) -> Fit:
    """From mean squared residuals, each worth `weight` independent ones.

    The prior mean is the pooled variance, so far from the data the prediction is at least that.
    """
    pooled = float(squares.mean())
    # The floor keeps exact zeros, as from a robot at rest, from pulling the logarithm to -inf.
    ratios = np.maximum(squares / pooled, 1e-4)
    weights = np.full(len(squares), weight)
    return _fit(layout, _log_variance, ratios, weights, (0.02, 2.5), np.log(pooled), 1.0, start)


def fit_mean(layout: Layout, residuals: Array, precisions: Array, start: Fit | None = None) -> Fit:
    """From residuals of known precision. Far from the data the prediction is zero."""
    scale = float(np.sqrt(np.mean(residuals**2)))
    return _fit(
        layout, _mean, residuals / scale, precisions * scale**2, (1e-3, 20), 0.0, scale, start
    )


def _fit(
    layout: Layout,
    likelihood: Likelihood,
    values: Array,
    weights: Array,
    signal_range: tuple[float, float],
    offset: float,
    scale: float,
    start: Fit | None,
) -> Fit:
    coarse = layout.search.pool(values, weights)
    guess = np.zeros(len(coarse[0]))  # each solve starts from the values that the last one fitted

    def solve(pooled: tuple[Array, Array, Array], logs: Array) -> tuple[Basis, float, Posterior]:
        nonlocal guess
        points, means, totals = pooled
        basis = Basis(layout.centers, layout.scale * np.exp(logs[:-1]), layout.periodic)
        features, prior = basis.features(points), float(np.exp(2 * logs[-1]))
        missing = prior * np.maximum(1 - np.einsum("ij,ij->i", features, features), 0)
        result = likelihood(features, missing, means, totals, prior, guess)
        guess = result.fitted
        return basis, prior, result

    count = len(layout.scale)
    bounds = np.log([(SHORTEST, LONGEST * max(1, count / 3))] * count + [signal_range])
    first = np.append(np.zeros(count), np.log(0.5)) if start is None else start.hyperparameters
    inwards = np.where(first < bounds.mean(axis=1), 1.0, -1.0) * (0.8 if start is None else 0.3)
    simplex = np.vstack([first, first + np.diag(inwards)])
    options: Any = {
        "initial_simplex": simplex,
        "xatol": 0.2,
        "fatol": 0.5,
        "maxfev": 25 * len(simplex),
    }
    found = minimize(
        lambda logs: solve(coarse, logs)[2].misfit,
        first,
        method="Nelder-Mead",
        bounds=[(low, high) for low, high in bounds],
        options=options,
    ).x
    guess = layout.final.pool(layout.search.spread(guess), weights)[1]
    basis, prior, result = solve(layout.final.pool(values, weights), found)
    information = result.information / scale**2
    return Fit(basis.process(offset, prior * scale**2, scale * result.weights, information), found)


def _newton(information: Array, prior: float, gradient: Array) -> tuple[Array, float]:
    """The step that the posterior precision gives for `gradient`, and the Occam penalty."""
    factor = cho_factor(prior * information + np.eye(len(gradient)), check_finite=False)
    step: Array = prior * cho_solve(factor, gradient, check_finite=False)
    return step, float(np.log(np.diag(factor[0])).sum())


def _gram(features: Array, weights: Array) -> Array:
    weighted = features * np.sqrt(weights)[:, None]
    gram: Array = weighted.T @ weighted
    return gram


def _mean(
    features: Array, missing: Array, values: Array, weights: Array, prior: float, guess: Array
) -> Posterior:
    information = _gram(features, weights)
    solution, penalty = _newton(information, prior, features.T @ (weights * values))
    errors = values - features @ solution
    misfit = (weights @ (errors**2 + missing) + solution @ solution / prior) / 2 + penalty
    return Posterior(float(misfit), solution, information, values - errors)


def _log_variance(
    features: Array, missing: Array, ratios: Array, weights: Array, prior: float, guess: Array
) -> Posterior:
    """The best Gaussian posterior. Its mean minimises a convex objective, by damped Newton steps.

    The mode would not do: the exact posterior is skewed, and its mode understates the variance.
    """
    information = _gram(features, weights / 2)
    covariance, penalty = _newton(information, prior, np.eye(len(information)))
    uncertainty = missing + np.einsum("ij,ij->i", features @ covariance, features)
    ratios = ratios * np.exp(uncertainty / 2)

    def objective(solution: Array) -> tuple[float, Array]:
        level = features @ solution
        surprise = ratios * np.exp(np.minimum(-level, 200))
        return float(weights @ (level + surprise) + solution @ solution / prior) / 2, surprise

    solution = covariance @ (features.T @ (weights * guess)) / 2
    value, surprise = objective(solution)
    for _ in range(50):
        gradient = features.T @ (weights * (surprise - 1)) / 2 - solution / prior
        # Where a residual is far below the model, its own curvature would allow a wild step.
        step, _ = _newton(_gram(features, weights * np.maximum(surprise, 0.1) / 2), prior, gradient)
        if step @ gradient < 0.02:
            break
        while (trial := objective(solution + step))[0] > value:
            step /= 2
        solution, (value, surprise) = solution + step, trial
    complexity = penalty + (np.trace(covariance) / prior - len(solution)) / 2
    return Posterior(value + complexity, solution, information, features @ solution)
