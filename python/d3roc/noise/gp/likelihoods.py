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
from d3roc.data.series import even_blocks
from d3roc.noise.gp.basis import Basis, Flags
from d3roc.noise.gp.layout import Layout
from d3roc.noise.gp.memory import Memory

# In standard deviations of each input. Longer scales would extrapolate with a confidence that new
# runs do not bear out. Past three inputs the limit grows, so that the centres still cover the data.
SHORTEST, LONGEST = 0.05, 2.0
MEAN_SIGNALS = 1e-3, 20.0
# A fit with memory cannot pool rows into cells, since their order counts. It takes this many.
SEARCH_ROWS, FINAL_ROWS = 4000, 100_000


@dataclass(frozen=True)
class Posterior:
    misfit: float
    weights: Array
    information: Array
    fitted: Array


# (features, unrepresented prior variance, values, weights, prior variance, a guess at the fitted
# values) -> the posterior
Likelihood = Callable[[Array, Array, Array, Array, float, Array], Posterior]
# The logarithms of the hyperparameters -> the basis, the prior variance and the posterior
Solve = Callable[[Array], tuple[Basis, float, Posterior]]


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
    return _fit_pooled(
        layout, _log_variance, ratios, weights, (0.02, 2.5), np.log(pooled), 1.0, start
    )


def fit_mean(layout: Layout, residuals: Array, precisions: Array, start: Fit | None = None) -> Fit:
    """From residuals of known precision. Far from the data the prediction is zero."""
    scale = float(np.sqrt(np.mean(residuals**2)))
    return _fit_pooled(
        layout, _mean, residuals / scale, precisions * scale**2, MEAN_SIGNALS, 0.0, scale, start
    )


def fit_mean_with_memory(
    layout: Layout,
    residuals: Array,
    precisions: Array,
    memory: Memory,
    follows: Flags,
    start: Fit | None = None,
) -> tuple[Fit, float]:
    """The same by prediction error, for innovations of known precision.

    Both sides pass through the memory's filter. In a closed loop the control answers a persistent
    disturbance, and a plain fit would take that for its effect; no control answers an innovation
    before it has happened. Also returns the share of an error in the mean that passes the filter.
    """
    scale, passed = float(np.sqrt(np.mean(residuals**2))), 1.0

    def solver(most: int) -> Solve:
        rows, joined = even_blocks(follows, most)
        values = memory.innovations(residuals[rows] / scale, joined)

        def solve(logs: Array) -> tuple[Basis, float, Posterior]:
            nonlocal passed
            basis, prior, features, missing = _features(layout, layout.points[rows], logs)
            filtered = memory.innovations(features, joined)
            passed = min(float(np.sum(filtered**2) / np.sum(features**2)), 1.0)
            return (
                basis,
                prior,
                _mean(
                    filtered, passed * missing, values, precisions[rows] * scale**2, prior, values
                ),
            )

        return solve

    found = _search(layout, solver(SEARCH_ROWS), MEAN_SIGNALS, start)
    return _conclude(solver(FINAL_ROWS), found, 0.0, scale), passed


def _fit_pooled(
    layout: Layout,
    likelihood: Likelihood,
    values: Array,
    weights: Array,
    signal_range: tuple[float, float],
    offset: float,
    scale: float,
    start: Fit | None,
) -> Fit:
    points, means, totals = layout.search.pool(values, weights)
    guess = np.zeros(len(points))  # each solve starts from the values that the last one fitted

    def solve(logs: Array) -> tuple[Basis, float, Posterior]:
        nonlocal guess
        basis, prior, features, missing = _features(layout, points, logs)
        result = likelihood(features, missing, means, totals, prior, guess)
        guess = result.fitted
        return basis, prior, result

    found = _search(layout, solve, signal_range, start)
    points, means, totals = layout.final.pool(values, weights)
    guess = layout.final.pool(layout.search.spread(guess), weights)[1]
    return _conclude(solve, found, offset, scale)


def _features(layout: Layout, points: Array, logs: Array) -> tuple[Basis, float, Array, Array]:
    """The basis, the prior variance, and at each point the features and what they leave of it."""
    basis = Basis(layout.centers, layout.scale * np.exp(logs[:-1]), layout.periodic)
    features, prior = basis.features(points), float(np.exp(2 * logs[-1]))
    return (
        basis,
        prior,
        features,
        prior * np.maximum(1 - np.einsum("ij,ij->i", features, features), 0),
    )


def _search(
    layout: Layout, solve: Solve, signal_range: tuple[float, float], start: Fit | None
) -> Array:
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
    found: Array = minimize(
        lambda logs: solve(logs)[2].misfit,
        first,
        method="Nelder-Mead",
        bounds=[(low, high) for low, high in bounds],
        options=options,
    ).x
    return found


def _conclude(solve: Solve, logs: Array, offset: float, scale: float) -> Fit:
    basis, prior, result = solve(logs)
    information = result.information / scale**2
    return Fit(basis.process(offset, prior * scale**2, scale * result.weights, information), logs)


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
        relative = ratios * np.exp(np.minimum(-level, 200))
        return float(weights @ (level + relative) + solution @ solution / prior) / 2, relative

    solution = covariance @ (features.T @ (weights * guess)) / 2
    value, relative = objective(solution)
    for _ in range(50):
        gradient = features.T @ (weights * (relative - 1)) / 2 - solution / prior
        # Where a residual is far below the model, its own curvature would allow too long a step.
        step, _ = _newton(_gram(features, weights * np.maximum(relative, 0.1) / 2), prior, gradient)
        if step @ gradient < 0.02:
            break
        while (trial := objective(solution + step))[0] > value:
            step /= 2
        solution, (value, relative) = solution + step, trial
    complexity = penalty + (np.trace(covariance) / prior - len(solution)) / 2
    return Posterior(value + complexity, solution, information, features @ solution)
