"""The two ways from logs to a fitted robot: from exact states, and from sensors."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import d3roc
from d3roc.bound.calibrated import TooFewSamplesError
from d3roc.cli.identify import fit_robot, read_measurements
from d3roc.cli.options import fitter, read_logs, run_name
from d3roc.cli.page import Bullets, Part
from d3roc.identification.learning.terms import term_rows
from d3roc.identification.result import actuator_rows, noise_rows, parameter_rows
from d3roc.identification.validation import error_rows
from d3roc.noise.plots import component_names

# Of the rows, when there is only one log or the last ones are very short.
HELD_OUT_SHARE = 1 / 3
MIN_HELD_OUT_ROWS = 150


@dataclass(frozen=True)
class Fitted:
    """`split` says which rows were held out. `evidence` makes the report's values, and details."""

    log: d3roc.NoiseData | d3roc.Recording
    columns: list[str]
    split: str
    held_out: d3roc.NoiseData | d3roc.Recording
    problem: d3roc.Problem
    bound: d3roc.KLBound | None
    summary: str
    save: Callable[[Path], None]
    evidence: Callable[[], tuple[list[Part], list[Part]]]


def from_states(options: argparse.Namespace, bare: d3roc.Problem) -> Fitted:
    model = bare.model
    data = read_logs(options, model)
    is_held, split = _hold_out(data.runs, options.logs, "transitions")
    noise, held_out = fitter(options)(data[~is_held]), data[is_held]
    bound = _bound(options, held_out, noise)

    def evidence() -> tuple[list[Part], list[Part]]:
        white = noise.standardize(held_out)
        rows = [
            [name, f"{np.sqrt(np.mean(own**2)):.3g}", f"{np.mean(abs(z) < 1.96):.0%}"]
            for name, own, z in zip(
                component_names(data), held_out.residuals.T, white.T, strict=True
            )
        ]
        return [[["noise in", "RMS on held-out rows", "within the 95% band"], *rows]], [
            "The fitted noise beside the held-out residuals, which it has not seen:",
            d3roc.plot_noise(noise, held_out),
        ]

    return Fitted(
        data,
        [*(options.state or model.state_names), *(options.control or model.control_names)],
        split,
        held_out,
        bare.replace(noise=noise, delay_steps=round(data.delay / (model.dt or 1))),
        bound,
        "",
        partial(noise.save, bound=bound),
        evidence,
    )


def from_sensors(
    options: argparse.Namespace, bare: d3roc.Problem, sensors: d3roc.Model | d3roc.Sensors
) -> Fitted:
    recording = read_measurements(options, sensors)
    is_held, split = _hold_out(recording.runs, options.logs, "rows")
    fit, held_out = fit_robot(options, recording[~is_held]), recording[is_held]
    kept = {name: getattr(bare, name) for name in ("horizon", "u_min", "u_max", "du_min", "du_max")}

    def evidence() -> tuple[list[Part], list[Part]]:
        validation = fit.validate(held_out, bare.horizon)
        terms: list[Part] = []
        if fit.terms:
            terms = ["Each learned term, over the values that the logs ask for:", fit.plot_terms()]
        return [parameter_rows(fit), actuator_rows(fit), term_rows(fit.terms)], [
            noise_rows(fit),
            Bullets(fit.notes),
            "Its predictions of the held-out rows, which it has not seen:",
            error_rows(validation),
            Bullets(validation.notes),
            validation.plot(),
            *terms,
        ]

    return Fitted(
        recording,
        list(recording.provenance.names),
        split,
        held_out,
        fit.problem(bare.cost, **kept),
        _bound(options, held_out, fit.system),
        f"\n{fit}\n",
        fit.save,
        evidence,
    )


def _bound(
    options: argparse.Namespace,
    held_out: d3roc.NoiseData | d3roc.Recording,
    fitted: d3roc.NoiseModel | d3roc.System,
) -> d3roc.KLBound | None:
    settings = {name: getattr(options, name) for name in ("horizon", "confidence", "seed")}
    try:
        return d3roc.kl_bound(held_out, fitted, **settings)
    except TooFewSamplesError:
        return None  # `tune` says so


def _hold_out(runs: np.ndarray, logs: list[str], unit: str) -> tuple[np.ndarray, str]:
    """The last runs, enough to be worth replaying and leaving enough to fit on; or else the last
    rows.
    """
    for first in range(len(logs) - 1, 0, -1):
        is_held, held = runs >= first, ", ".join(map(run_name, logs[first:]))
        if is_held.sum() >= max(MIN_HELD_OUT_ROWS, 0.15 * len(runs)) and is_held.mean() <= 0.7:
            break
    else:
        is_held = np.arange(len(runs)) >= (1 - HELD_OUT_SHARE) * len(runs)
        held = "the last third of the rows"
    return is_held, f"Fitted on {(~is_held).sum():,} {unit}. Held out: {held}."
