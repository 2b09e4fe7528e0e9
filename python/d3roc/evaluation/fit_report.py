"""How well noise fits logs, judged on runs that it has not seen. This is `d3roc fit`'s report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from d3roc.bound import kl_bound
from d3roc.bound.calibrated import samples_needed
from d3roc.data import NoiseData
from d3roc.data.series import even_blocks, lag_one_correlation
from d3roc.noise import KLBound, NoiseModel, StationaryNoise
from d3roc.noise.fitting import MIN_GP_RESIDUALS, fit_noise
from d3roc.noise.plots import component_names

MAX_FOLDS = 5
# A held-out fit needs no more rows than this to show how the whole would do.
MAX_FOLD_ROWS = 100_000
MIN_ROWS = 5 * MIN_GP_RESIDUALS


@dataclass(frozen=True)
class HeldOut:
    """Likelihoods are in nats a transition; the stationary model has a full covariance."""

    name: str
    transitions: int
    log_likelihood: float
    stationary_log_likelihood: float
    gain: float
    coverage: float


@dataclass(frozen=True)
class Component:
    """`coverage` and `bias` (in standard deviations) are held-out figures."""

    name: str
    rms: float
    coverage: float
    bias: float
    autocorrelation: float


@dataclass(frozen=True)
class FitReport:
    """`bound` is the greatest on rows a fit had not seen, and `fitted_bound` that on its own."""

    transitions: int
    dropped: dict[str, int]
    held_out: list[HeldOut]
    components: list[Component]
    bound: KLBound
    advice: list[str]
    fitted_bound: KLBound
    delay: float = 0.0
    notes: Sequence[str] = ()


def fit_and_report(
    data: NoiseData,
    run_names: list[str],
    fit: Callable[[NoiseData], NoiseModel],
    horizon: int,
    confidence: float,
    seed: int,
) -> tuple[NoiseModel, FitReport]:
    if len(data) < MIN_ROWS:
        raise ValueError(
            f"the logs have too few transitions: {len(data)}, and {MIN_ROWS} are needed"
        )
    noise = fit(data)
    bound_on = partial(kl_bound, horizon=horizon, confidence=confidence, seed=seed)
    fitted_bound = bound_on(data, noise)

    parts = data.runs
    if len(run_names) == 1 or len(data) - np.bincount(parts).max() < MIN_ROWS // 2:
        parts, run_names = np.arange(len(data)) * 2 // len(data), ["first half", "second half"]
    white = np.empty_like(data.residuals)
    held_out, bounds = {}, []
    for fold in range(min(len(run_names), MAX_FOLDS)):
        training = _thinned(data[parts % MAX_FOLDS != fold])
        fitted, stationary = fit(training), fit_noise(training, kind="stationary")
        unseen = _thinned(data[parts % MAX_FOLDS == fold])
        if len(unseen) >= samples_needed(noise.size):
            bounds.append(bound_on(unseen, fitted))
        for part in range(fold, len(run_names), MAX_FOLDS):
            test = data[parts == part]
            white[parts == part] = standardized = fitted.standardize(test)
            score, baseline = fitted.log_likelihood(test), stationary.log_likelihood(test)
            coverage = float(np.mean(np.abs(standardized) < 1.96))
            held_out[part] = HeldOut(
                run_names[part], len(test), score, baseline, score - baseline, coverage
            )

    figures = np.column_stack(
        [
            np.sqrt(np.mean(data.residuals**2, axis=0)),
            np.mean(np.abs(white) < 1.96, axis=0),
            white.mean(axis=0),
            lag_one_correlation(white, data.follows),
        ]
    )
    components = [
        Component(name, *row)
        for name, row in zip(component_names(data), figures.tolist(), strict=True)
    ]
    runs = [held_out[part] for part in sorted(held_out)]
    if not bounds:  # each part is too short alone, so their standardised residuals are pooled
        pooled = NoiseData(white, white, follows=data.follows)
        bounds = [bound_on(pooled, StationaryNoise(np.ones(noise.size)))]
    bound = max(bounds, key=float)
    advice = _advise(data, noise, runs, components, bound)
    if bound.value > 2 * fitted_bound.value + 1:
        advice.append(
            "The bound on unseen rows is over twice that on the fitted ones. Log more of the "
            "conditions that differ between these runs."
        )
    return noise, FitReport(
        len(data),
        data.dropped,
        runs,
        components,
        bound,
        advice,
        fitted_bound,
        data.delay,
        data.notes,
    )


def _thinned(data: NoiseData) -> NoiseData:
    """Whole blocks of rows, evenly spread, so that their correlation in time is kept."""
    return data[even_blocks(data.follows, MAX_FOLD_ROWS)[0]]


def _worse_than_standing_still(data: NoiseData) -> list[str]:
    """The states that the model predicts clearly worse than "nothing changes" would."""
    model, later = data.model, np.flatnonzero(data.follows)[:MAX_FOLD_ROWS]
    if model is None or not len(later):
        return []
    before, after = data.states[later - 1], data.states[later]
    assert data.controls is not None
    errors = [after - model.step(before, data.controls[later - 1]), after - before]
    missed, moved = (np.quantile(np.abs(error), 0.75, axis=0) for error in errors)
    return [name for j, name in enumerate(model.state_names) if missed[j] > 1.5 * moved[j]]


def _advise(
    data: NoiseData,
    noise: NoiseModel,
    runs: list[HeldOut],
    components: list[Component],
    bound: KLBound,
) -> list[str]:
    def listed(is_poor: Callable[[Component], bool]) -> str:
        return ", ".join(component.name for component in components if is_poor(component))

    has_mean = noise.has_mean
    # A fault in the log would be hidden, not cured, by a richer noise model.
    advice = [f"{warning}." for warning in data.warnings]
    if any("glitch" not in warning for warning in data.warnings):
        return advice
    if names := ", ".join(_worse_than_standing_still(data)):
        advice.append(
            f"The model predicts {names} worse than assuming no change. Check the order of the "
            "columns, their units and the model's parameters."
        )
    if (
        any(noise.inputs)
        and np.average([r.gain for r in runs], weights=[r.transitions for r in runs]) < 0
    ):
        advice.append(
            "Stationary noise does better on unseen data. Choose --inputs that the noise follows "
            "(speed and controls, rarely position), add --correlated, or use --kind stationary."
        )
    if names := listed(lambda component: component.coverage < 0.9):
        advice.append(f"The band is too narrow for {names}. Add runs like those it misses.")
    if names := listed(lambda component: abs(component.bias) > 0.25):
        remedy = "It differs between runs: check the calibration." if has_mean else "Try --mean."
        advice.append(f"There is a bias in {names}. {remedy}")
    if names := listed(lambda component: abs(component.autocorrelation) > 0.3):
        has_memory = noise.has_memory
        remedy = (
            "Model the missing lag or state, or lengthen --dt." if has_memory else "Try --memory."
        )
        advice.append(
            f"Errors in {names} persist from step to step, which widens the bound. {remedy}"
        )
    if bound.margin > bound.estimate:
        advice.append("The bound is mostly margin. More data would narrow it.")
    if bound.value > bound.horizon:
        advice.append(
            "The bound is over 1 nat a step, so the controller will be close to worst-case. "
            "`d3roc tune` finds the bound that costs least on these logs."
        )
    return advice
